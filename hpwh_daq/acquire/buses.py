"""A site's drivers, grouped by the port that they share."""

from typing import Any

from hpwh_daq.acquire.bus import Bus, Poll
from hpwh_daq.acquire.clock import Clock
from hpwh_daq.acquire.inbox import Inbox
from hpwh_daq.acquire.recorder import Recorder
from hpwh_drivers.host import Host


def build_buses(recorder: Recorder, host: Host, inbox: Inbox, clock: Clock) -> list[Bus]:
    site, polls = recorder.site, dict[str, list[Poll]]()
    for name, device in site.polled.items():
        channels = site.channels_of(name)
        poll = Poll(
            name=name,
            driver=device.build(channels, host),
            points=[channel.point for channel in channels.values()],
            interval_ms=round(device.interval * 1000),
            own_clock=device.own_clock,
            cursor=recorder.ledger.cursors.get(name) if device.own_clock else None,
        )
        polls.setdefault(device.bus, []).append(poll)
    return [
        Bus(name, on_bus, inbox, clock, lambda: recorder.ledger.timeline.offset_ms)
        for name, on_bus in polls.items()
    ]


def health_of(buses: list[Bus]) -> dict[str, Any]:
    return {poll.name: poll.health() for bus in buses for poll in bus.polls}
