"""The registers of a Maxim temperature chip on SPI."""

import errno
from contextlib import suppress
from typing import Any

from hpwh_drivers.contract import DeviceError
from hpwh_drivers.host import Host
from hpwh_drivers.nodes import enabling, node_error

_WRITE = 0x80
_MODE, _CLOCK_HZ = 1, 500_000  # a tenth of what the chips allow, for the sake of long leads


class Registers:
    """Opens the device on first use, and again after a failure."""

    def __init__(self, host: Host, bus: int, chip_select: int) -> None:
        self._host = host
        self._bus, self._chip_select = bus, chip_select
        self._node = f"/dev/spidev{bus}.{chip_select}"
        self._device: Any = None

    def read(self, first: int, count: int) -> bytes:
        return bytes(self._transfer([first] + [0] * count)[1:])

    def write(self, first: int, data: bytes) -> None:
        self._transfer([first | _WRITE, *data])

    def missing(self, chip: str, seen: bytes) -> DeviceError:
        """SPI has no acknowledgement: only settings that read back show that a chip is there."""
        return DeviceError(
            f"no {chip} answers on {self._node} (its registers read {seen[:4].hex(' ')} ...): "
            "check its power, its chip select, and that SDO goes to MISO and SDI to MOSI"
        )

    def _transfer(self, data: list[int]) -> list[int]:
        try:
            if self._device is None:
                self._device = self._host.library("spidev").SpiDev()
                self._device.open(self._bus, self._chip_select)
                self._device.mode = _MODE
                self._device.max_speed_hz = _CLOCK_HZ
            answer: list[int] = self._device.xfer2(data)
        except OSError as error:
            self.close()
            if error.errno == errno.EINVAL:
                raise DeviceError(
                    f"{self._node} refuses SPI mode 1, as SPI1 and SPI2 do before the Pi 5: "
                    "move the chip to SPI0"
                ) from error
            raise node_error(error, self._node, "spi", self._how_to_enable()) from error
        return answer

    def _how_to_enable(self) -> str:
        if self._chip_select > (2 if self._bus == 1 else 1):
            return "this chip select needs an overlay of your own; see docs/devices/temperatures.md"
        if self._bus == 0:
            return enabling("dtparam=spi=on")
        return enabling(f"dtoverlay=spi{self._bus}-{self._chip_select + 1}cs")

    def close(self) -> None:
        device, self._device = self._device, None
        if device is not None:
            with suppress(OSError):
                device.close()
