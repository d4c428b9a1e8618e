"""Reads one Modbus unit over RTU or TCP. It cannot write. The only module to import pymodbus.

pymodbus builds and checks the frames. The exchange is ours, because its client lets a late RTU
reply answer the next request.
"""

import itertools
import time
from contextlib import suppress
from typing import Literal

from pymodbus.framer import FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from hpwh_drivers.contract import DeviceError
from hpwh_drivers.links import ConnectionLost, Link, SerialSettings, is_tcp
from hpwh_drivers.registers import Table

Framing = Literal["rtu", "tcp"]

_FUNCTIONS = {"coil": 1, "discrete": 2, "holding": 3, "input": 4}
_EXCEPTIONS = {
    1: "it does not have that table",
    2: "it has no such register",
    3: "it does not take that many registers",
    4: "it has a hardware fault",
    6: "it is busy",
    10: "the gateway has no path to it",
    11: "it does not answer the gateway",
}
_MOST_BYTES = 4096  # kept while looking for a reply among noise
_RTU, _TCP = FramerRTU(DecodePDU(False)), FramerSocket(DecodePDU(False))
_transactions = itertools.count()


class Refused(DeviceError):
    """The unit is there, but does not have what was asked for."""


class NoReply(DeviceError):
    """Nothing that could be the reply came in time."""


class ModbusClient:
    def __init__(
        self,
        link: Link,
        address: int,
        line: SerialSettings = SerialSettings(),  # noqa: B008 (it is frozen)
        timeout_s: float = 0.75,
        framing: Framing | None = None,
    ) -> None:
        self.link = link
        self.address = address
        self._line = line
        self._timeout_s = timeout_s
        self._is_serial = not is_tcp(link.port)
        self._is_rtu = framing == "rtu" or (framing is None and self._is_serial)
        # The RTU request whose reply may still be on its way, and until when to expect it.
        self._lost: tuple[int, int, int] | None = None
        self._lost_until_s = 0.0
        self._answered: dict[tuple[int, int], int] = {}  # an address, by function and count

    def wire_time_s(self, count: int) -> float:
        """The least time that reading so many registers takes on a serial line."""
        return (8 + 5 + 2 * count + 7) * self._line.byte_s if self._is_serial else 0.0

    def read(self, table: Table, address: int, count: int) -> bytes:
        """Two bytes for each register; for each coil or input, a register of 0 or 1."""
        function = _FUNCTIONS[table]
        self.link.configure(self._line)
        try:
            data = self._exchange(function, address, count)
        except ConnectionLost:  # many servers hang up on a client that was idle
            data = self._exchange(function, address, count)
        if function > 2:
            return data
        return b"".join(bytes((0, data[bit // 8] >> bit % 8 & 1)) for bit in range(count))

    def _exchange(self, function: int, address: int, count: int) -> bytes:
        if self._lost:
            self._get_in_step(*self._lost)
        try:
            data = self._ask(function, address, count)
        except NoReply:
            if self._is_rtu:
                self._lost = function, address, count
            raise
        self._answered[function, count] = address
        return data

    def _get_in_step(self, function: int, address: int, count: int) -> None:
        """An RTU reply does not say what it answers, so make sure that no old one is to come.

        A unit answers in order. Once it has answered a request of another length, none is.
        """
        self._drain(self._lost_until_s)
        others = [(f, a, c) for (f, c), a in self._answered.items() if f != function]
        if function > 2:
            others += [(f, a, c) for (f, c), a in self._answered.items() if c != count]
            others += [(function, address, 1)] * (count > 1)
        with suppress(Refused):
            self._ask(*(others[-1] if others else (function, address, count)))
        if not others:
            # Nothing else is known to exist. If that was the late reply, its twin is close behind.
            self._drain(time.monotonic() + self._timeout_s)
        self._lost = None

    def _drain(self, until_s: float = 0.0) -> None:
        deadline_s = max(until_s, time.monotonic()) + self._timeout_s
        # Bounded, for a line that never falls silent.
        while self.link.read(max(until_s - time.monotonic(), 0)) and time.monotonic() < deadline_s:
            pass

    def _ask(self, function: int, address: int, count: int) -> bytes:
        request = bytes((function,)) + address.to_bytes(2) + count.to_bytes(2)
        size = 2 * count if function > 2 else (count + 7) // 8
        number = next(_transactions) % 0xFFFF + 1
        if self._is_rtu:
            # Frames on a serial line are told apart by 3.5 bytes of silence.
            self._drain(time.monotonic() + 4 * self._line.byte_s if self._is_serial else 0)
        frame = (_RTU if self._is_rtu else _TCP).encode(request, self.address, number)
        self.link.write(frame)

        deadline_s, heard = time.monotonic() + self._timeout_s + self.wire_time_s(count), b""
        while (left_s := deadline_s - time.monotonic()) > 0 and (more := self.link.read(left_s)):
            heard = (heard + more)[-_MOST_BYTES:]
            if self._is_rtu:
                reply = find_rtu_reply(heard.removeprefix(frame), self.address, function, size)
            else:
                reply = find_tcp_reply(heard, number, function, size)
            if reply is not None and reply[0] == function:
                return reply[2:]
            if reply is not None:
                raise self._exception(reply[1], address, count)
        self._lost_until_s = time.monotonic() + self._timeout_s
        if not self._is_serial:
            self.link.close()  # a peer that has gone away never says so
        raise self._silence(heard.removeprefix(frame))

    def _exception(self, code: int, address: int, count: int) -> DeviceError:
        why = _EXCEPTIONS.get(code, f"exception {code}")
        message = f"Unit {self.address} refused to read {count} from wire address {address}: {why}."
        return Refused(message) if code in (1, 2, 3) else DeviceError(message)

    def _silence(self, heard: bytes) -> NoReply:
        where = f"unit {self.address} on {self.link.port}"
        line = f", {self._line}" if self._is_serial else ""
        if heard:
            return NoReply(f"A garbled reply from {where}{line}. Check the wiring and settings.")
        return NoReply(f"No reply from {where}{line}. Check its power, address and wiring.")


def find_rtu_reply(heard: bytes, unit: int, function: int, size: int) -> bytes | None:
    """The function code and data of a sound frame of the expected shape, among any noise."""
    shapes = (bytes((unit, function, size)), size + 5), (bytes((unit, function | 0x80)), 5)
    for head, length in shapes:
        first = heard.find(head)
        while 0 <= first <= len(heard) - length:
            end = first + length
            if FramerRTU.check_CRC(heard[first : end - 2], int.from_bytes(heard[end - 2 : end])):
                return heard[first + 1 : end - 2]
            first = heard.find(head, first + 1)
    return None


def find_tcp_reply(heard: bytes, number: int, function: int, size: int) -> bytes | None:
    """The same for TCP, where the transaction's number says what a reply answers."""
    first = heard.find(number.to_bytes(2) + bytes(2))
    if first < 0:
        return None
    reply = _TCP.decode(heard[first:])[3]
    if len(reply) == size + 2 and reply[:2] == bytes((function, size)):
        return reply
    return reply if len(reply) == 2 and reply[0] == function | 0x80 else None
