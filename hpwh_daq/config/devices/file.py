"""A device whose readings come from `import`."""

from hpwh_daq.config.channel import ChannelSection
from hpwh_daq.config.devices.base import Device
from hpwh_daq.config.section import KeyProblem
from hpwh_drivers.contract import Point


class Settings(Device):
    def point(self, channel_name: str, section: ChannelSection) -> Point:
        if section.point is None:
            raise KeyProblem("point", "missing; give the heading of the file's column")
        return Point(section.point, None)
