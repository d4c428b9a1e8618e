"""One device wired to an emulated Pi, in a house whose values the test sets."""

import importlib

import pytest

from hpwh_daq.config.load import parse_site
from hpwh_daq.errors import UsageError
from hpwh_drivers.host import Host

HEAD = '[site]\nname = "test"\ntimezone = "UTC"\n'


def site_text(device, channels):
    """Keys are separated by semicolons."""
    text = f"{HEAD}[devices.d]\n{device}\n"
    text += "".join(f'[channels.{n}]\ndevice = "d"\n{keys}\n' for n, keys in channels.items())
    return text.replace("; ", "\n")


def mistakes(folder, device, **channels):
    with pytest.raises(UsageError) as caught:
        parse_site(site_text(device, channels), folder / "site.toml")
    return str(caught.value)


class Pi(Host):
    """Both the emulator's rig and the driver's host."""

    def __init__(self, root, device, **channels):
        super().__init__()
        self.root = root
        self.values = dict.fromkeys(channels, 0.0)
        self.libraries, self.steps, self.slept_s, self.now_s = {}, [], 0.0, 0.0
        site = parse_site(site_text(device, channels), root / "site.toml")
        self.device, self.channels = site.devices["d"], site.channels
        module = importlib.import_module(f"hpwh_daq.simulate.devices.{self.device.driver}")
        self.emulator = module.emulate(self.device, self.channels, self)
        self.driver = self.device.build(self.channels, self)

    def library(self, name, make=None):
        if name not in self.libraries:
            self.libraries[name] = make()
        return self.libraries[name]

    def sleep(self, seconds):
        self.slept_s += seconds

    def utc_s(self):
        return self.now_s

    def on_step(self, callback):
        self.steps.append(callback)

    def level(self, channel):
        return self.values[channel.name]

    total = signal = level

    def read(self, **values):
        """Each channel's value, a minute on. `faults` and `reply` hold the rest."""
        self.values |= values
        self.now_s += 60
        for step in self.steps:
            step()
        self.reply = self.driver.read()
        (self.scan,) = self.reply.scans
        points = {name: channel.point for name, channel in self.channels.items()}
        self.faults = {n: self.scan.faults[p] for n, p in points.items() if p in self.scan.faults}
        return {name: self.scan.values[point] for name, point in points.items()}

    def diagnosed(self):
        return [finding.code for finding in self.driver.diagnose()]
