"""Vaisala HMP60 and HMP110 probes on their ASCII serial protocol. It has met only emulators."""

import math
import re
import time
from collections.abc import Iterable

from hpwh_drivers.contract import DeviceError, Driver, Fault, Point, Reply, Scan
from hpwh_drivers.links import Link, SerialSettings

LINE = SerialSettings(19200)
POINTS = {
    "temperature": Point("temperature", "degC"),
    "humidity": Point("humidity", "%"),
    "dew_point": Point("dew_point", "degC"),
}
_LABELS = {"t": "temperature", "rh": "humidity", "td": "dew_point", "tdf": "dew_point"}
# The unit is required: it shows that the number before it is whole.
_FIELD = re.compile(r"\b(T|RH|Tdf?) ?= *([-+]?\d{1,4}(?:\.\d{1,6})?|[*.]+) *(%|\W?[CF])", re.I)
_MOST_BYTES = 4096


def parse_line(line: bytes) -> Scan:
    """Fields are known by their labels, since their order differs between models."""
    values, faults = {}, {}
    for label, number, unit in _FIELD.findall(line.decode("latin-1")):
        name = _LABELS[label.lower()]
        if number[0] in "*.":
            values[name], faults[name] = math.nan, Fault.SENSOR_FAULT
        elif unit[-1] in "Ff":
            values[name] = round((float(number) - 32) / 1.8, 4)
        else:
            values[name] = float(number)
    return Scan(values, faults)


class VaisalaSerial(Driver):
    """`address` is for probes in POLL mode, which can share a port."""

    def __init__(
        self,
        link: Link,
        points: Iterable[str] = ("humidity", "temperature"),
        address: int | None = None,
        line: SerialSettings = LINE,
        timeout_s: float = 0.75,
    ) -> None:
        self.points = {name: POINTS[name] for name in points}
        self._link = link
        self._line = line
        self._timeout_s = timeout_s
        self._command = b"SEND\r" if address is None else b"SEND %d\r" % address

    def wire_time_s(self) -> float:
        return 50 * self._line.byte_s

    def read(self, cursor: str | None = None) -> Reply:
        self._link.configure(self._line)
        deadline_s = time.monotonic() + self._timeout_s
        while self._link.read(0) and time.monotonic() < deadline_s:
            pass  # lines that a probe in RUN mode has sent since the last read
        self._link.write(self._command)
        if (scan := self._listen()) is not None:
            return Reply([scan])
        # A reply does not say whose it is, so a late one must not be left for the next probe.
        self._listen()
        raise DeviceError(
            f"No reading from the probe on {self._link.port}, {self._line}. "
            "Check its power and wiring, and that it is not set to Modbus."
        )

    def _listen(self) -> Scan | None:
        deadline_s, heard = time.monotonic() + self._timeout_s, b""
        while (left_s := deadline_s - time.monotonic()) > 0 and (more := self._link.read(left_s)):
            *lines, heard = re.split(rb"[\r\n]", (heard + more)[-_MOST_BYTES:])
            for scan in map(parse_line, lines):
                # Every model sends T, so a line without it is an echo or the tail of another.
                if "temperature" in scan.values:
                    return scan
        return None
