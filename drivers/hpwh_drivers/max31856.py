"""MAX31856 thermocouple converter. It has not met real hardware.

The chip converts continuously, so a read is one short transfer however many share the bus.
"""

from collections.abc import Sequence
from typing import Literal

from hpwh_drivers.contract import Driver, Fault, Finding, Point, Reply, Scan
from hpwh_drivers.host import Host
from hpwh_drivers.spi import Registers

Thermocouple = Literal["type_t", "type_k"]

POINTS = {name: Point(name, "degC") for name in ("temperature", "cold_junction")}

_CONTINUOUS, _ONE_SHOT, _TEST_OPEN_CIRCUIT, _FILTER_50_HZ = 0x80, 0x40, 0x10, 0x01
_TYPES = {"type_k": 3, "type_t": 7}
# Registers 2 to 9 as at power-up: the fault pin masked, the widest limits, no junction offset.
_LIMITS = bytes.fromhex("ff 7f c0 7f ff 80 00 00")
_ONE_SHOT_S = 0.25  # 185 ms at worst, and the open-circuit test
_OPEN, _VOLTAGE, _PROBE_RANGE, _JUNCTION_RANGE = 0x01, 0x02, 0x4C, 0xB0

_FINDINGS = {
    Fault.OPEN_CIRCUIT: Finding(
        "open_thermocouple",
        "The thermocouple is open.",
        "Tighten both terminals and look for a broken wire.",
    ),
    Fault.SENSOR_FAULT: Finding(
        "thermocouple_voltage",
        "The chip is not converting: its input is below ground or above its supply.",
        "Check that the thermocouple is connected, and insulate its tip from pipe and tank.",
    ),
    Fault.OUT_OF_RANGE: Finding(
        "thermocouple_range",
        "The thermocouple or the chip itself is outside its temperature range.",
        "Check the wiring and the thermocouple's type.",
    ),
}
_RESET = Finding(
    "chip_reset",
    "The chip had lost its settings and was set up again.",
    "If this recurs, check its power supply.",
    serious=False,
)


def decode(results: bytes) -> Scan:
    """Registers 0x0A to 0x0F: cold junction, thermocouple and fault bits."""
    values = {
        "temperature": (int.from_bytes(results[2:5], signed=True) >> 5) / 128,
        "cold_junction": (int.from_bytes(results[:2], signed=True) >> 2) / 64,
    }
    status, faults = results[5], {}
    # Conversions stop while the voltage is wrong, and all zeros is what precedes the first.
    if status & _VOLTAGE or not any(results):
        faults = dict.fromkeys(values, Fault.SENSOR_FAULT)
    elif status & _JUNCTION_RANGE:
        faults = dict.fromkeys(values, Fault.OUT_OF_RANGE)
    elif status & _PROBE_RANGE:
        faults = {"temperature": Fault.OUT_OF_RANGE}
    if status & _OPEN:
        faults["temperature"] = Fault.OPEN_CIRCUIT
    return Scan(values, faults)


class Max31856(Driver):
    def __init__(
        self, host: Host, bus: int, chip_select: int, sensor: Thermocouple, mains_hz: int = 60
    ) -> None:
        self.points = POINTS
        self._host = host
        self._registers = Registers(host, bus, chip_select)
        self._idle = _TEST_OPEN_CIRCUIT | (_FILTER_50_HZ if mains_hz == 50 else 0)
        self._settings = bytes([_TYPES[sensor]]) + _LIMITS
        self._running = False

    def read(self, cursor: str | None = None) -> Reply:
        was_running, self._running = self._running, False
        data = self._registers.read(0, 16) if was_running else b""
        # A brown-out leaves the chip idle and on type K, which would pass for a fair reading.
        intact = data[:10] == bytes([self._idle | _CONTINUOUS]) + self._settings
        scan = decode((data if intact else self._start())[10:])
        self._running = True
        fault = scan.faults.get("temperature")
        return Reply(
            [scan],
            findings=[_FINDINGS[fault]] if fault else (),
            events=[_RESET] if was_running and not intact else (),
        )

    def _start(self) -> bytes:
        """Set the chip up, and give its registers after a first conversion.

        That is a single one, which tests for an open circuit; of the rest only every 16th does.
        """
        registers, idle = self._registers, bytes([self._idle])
        # The filter may change only while the chip is stopped.
        registers.write(0, bytes([registers.read(0, 1)[0] & _FILTER_50_HZ]))
        registers.write(0, idle + self._settings)
        # Asked before the wait, so that a missing chip costs its neighbours no time.
        if (data := registers.read(0, 10)) == idle + self._settings:
            registers.write(0, bytes([self._idle | _ONE_SHOT]))
            self._host.sleep(_ONE_SHOT_S)
            data = registers.read(0, 16)
        if data[:10] != idle + self._settings:
            raise registers.missing("MAX31856", data)
        registers.write(0, bytes([self._idle | _CONTINUOUS]))
        return data

    def diagnose(self) -> Sequence[Finding]:
        self._running = False  # for a fresh open-circuit test
        return self.read().findings

    def close(self) -> None:
        self._running = False
        self._registers.close()
