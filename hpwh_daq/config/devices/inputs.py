"""A check for devices whose every point is a sensor of its own."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hpwh_daq.config.devices.base import PolledDevice
from hpwh_daq.config.section import KeyProblem

if TYPE_CHECKING:
    from hpwh_daq.config.site import Site


def shared_points(device: PolledDevice, site: "Site") -> Iterator[KeyProblem]:
    """A copied section that still names the first one's input would log one sensor twice."""
    first: dict[str, str] = {}
    for name, channel in site.channels.items():
        if site.devices[channel.device] is not device:
            continue
        if (other := first.setdefault(channel.point, name)) != name:
            message = f"the channels '{other}' and '{name}' both read it; give each its own"
            yield KeyProblem(channel.point, message)
