"""The settings of a temperature chip on SPI."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Annotated, ClassVar, Literal

from pydantic import Field

from hpwh_daq.config.channel import ChannelSection
from hpwh_daq.config.devices.base import PolledDevice, named_point
from hpwh_daq.config.section import KeyProblem
from hpwh_drivers.contract import Point

if TYPE_CHECKING:
    from hpwh_daq.config.site import Site


class SpiDevice(PolledDevice):
    points: ClassVar[Mapping[str, Point]]

    spi_bus: Annotated[int, Field(ge=0, le=32_767)] = 0
    chip_select: Annotated[int, Field(ge=0, le=255)]
    mains_hz: Literal[50, 60] = 60

    @property
    def bus(self) -> str:
        return f"spi{self.spi_bus}"

    def point(self, channel_name: str, section: ChannelSection) -> Point:
        point = self.points["temperature"]
        if section.point is not None:
            point = named_point(section, self.points)
        if section.sensor and point.unit == "degC":
            raise KeyProblem("sensor", "belongs in the device's section; the chip gives degC")
        return point

    def cross_check(self, site: "Site") -> Iterator[KeyProblem]:
        place = self.spi_bus, self.chip_select
        for name, other in site.devices.items():
            if other is self:
                return
            if isinstance(other, SpiDevice) and (other.spi_bus, other.chip_select) == place:
                yield KeyProblem("chip_select", f"'{name}' has it too; each chip needs its own")
