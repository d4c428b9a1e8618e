"""MAX31865 converter for platinum RTDs. It has not met real hardware.

Each read is a wiring test and a single conversion. Continuous conversion would rule out the
test, and its unbroken current would warm the element.
"""

import math
from collections.abc import Sequence
from typing import Literal

from hpwh_drivers import rtd
from hpwh_drivers.contract import Driver, Fault, Finding, Point, Reply, Scan
from hpwh_drivers.host import Host
from hpwh_drivers.spi import Registers

Element = Literal["pt100", "pt1000"]

POINTS = {"temperature": Point("temperature", "degC"), "resistance": Point("resistance", "ohm")}

_BIAS, _ONE_SHOT, _THREE_WIRE, _CLEAR_FAULTS, _FILTER_50_HZ = 0x80, 0x20, 0x10, 0x02, 0x01
# The test is timed from here: the chip's own timing is too quick for a filtered Pt1000.
_BEGIN_TEST, _END_TEST = 0x08, 0x0C
# Above 99.6 % of the reference is open, below 0.4 % shorted. They also show that a chip is there.
_LIMITS = bytes.fromhex("ff 00 01 00")
_OPEN = 0x80 | 0x20  # above the high limit; no current through the reference
_FAULT_BITS = 0xFC
# 5 time constants of 4.3 kohm and 100 nF, and then 10.5 of them and 1 ms.
_TEST_STEP_S, _SETTLE_S = 0.003, 0.007
_CONVERSION_S = {60: 0.056, 50: 0.067}

_FINDINGS = {
    Fault.OPEN_CIRCUIT: Finding(
        "open_rtd",
        "The RTD is open.",
        "Check its leads, that the board's jumpers suit the number of wires, "
        "and that a Pt1000 is not on a board for Pt100.",
    ),
    Fault.SENSOR_FAULT: Finding(
        "rtd_wiring",
        "The RTD is shorted, or one of its leads touches ground or a supply.",
        "Check its leads and the board's jumpers.",
    ),
    Fault.OUT_OF_RANGE: Finding(
        "rtd_range",
        "The resistance is not one that this kind of RTD can have.",
        "Check `sensor` and `reference_resistor` against the probe and the board.",
    ),
}


def decode(data: bytes, nominal_ohm: float, reference_ohm: float) -> Scan:
    """All eight registers."""
    ohm = (int.from_bytes(data[1:3]) >> 1) * reference_ohm / 32768
    celsius = rtd.to_celsius(ohm, nominal_ohm)
    values = {"temperature": round(celsius, 4), "resistance": round(ohm, 5)}
    if data[7] & _OPEN:
        return Scan(values, dict.fromkeys(values, Fault.OPEN_CIRCUIT))
    if data[7] & _FAULT_BITS or data[2] & 1:
        return Scan(values, dict.fromkeys(values, Fault.SENSOR_FAULT))
    return Scan(values, {"temperature": Fault.OUT_OF_RANGE} if math.isnan(celsius) else {})


class Max31865(Driver):
    def __init__(
        self,
        host: Host,
        bus: int,
        chip_select: int,
        sensor: Element,
        wires: int,
        reference_ohm: float,
        mains_hz: int = 60,
    ) -> None:
        self.points = POINTS
        self._host = host
        self._registers = Registers(host, bus, chip_select)
        self._nominal_ohm, self._reference_ohm = rtd.NOMINAL_OHM[sensor], reference_ohm
        self._idle = (_THREE_WIRE if wires == 3 else 0) | (_FILTER_50_HZ if mains_hz == 50 else 0)
        self._steps = [
            (bytes([self._idle | _BIAS | command]), wait_s)
            for command, wait_s in (
                (_CLEAR_FAULTS, _TEST_STEP_S),
                (_BEGIN_TEST, _TEST_STEP_S),
                (_END_TEST, _SETTLE_S),
                (_ONE_SHOT, _CONVERSION_S[mains_hz]),
            )
        ]

    def read(self, cursor: str | None = None) -> Reply:
        registers = self._registers
        registers.write(3, _LIMITS)
        for configuration, wait_s in self._steps:
            registers.write(0, configuration)
            self._host.sleep(wait_s)
        data = registers.read(0, 8)
        registers.write(0, bytes([self._idle]))
        if data[0] != self._idle | _BIAS or data[3:7] != _LIMITS:
            raise registers.missing("MAX31865", data)
        scan = decode(data, self._nominal_ohm, self._reference_ohm)
        fault = scan.faults.get("temperature")
        return Reply([scan], findings=[_FINDINGS[fault]] if fault else ())

    def diagnose(self) -> Sequence[Finding]:
        return self.read().findings

    def close(self) -> None:
        self._registers.close()
