"""The wire side of an emulated Modbus device. It shares no code with the drivers."""

import struct
from collections.abc import Callable
from dataclasses import dataclass

from hpwh_daq.config.devices.modbus import ModbusDevice

Words = dict[int, bytes]  # two bytes for each wire address


def _crc_of_byte(crc: int) -> int:
    for _ in range(8):
        crc = crc >> 1 ^ 0xA001 if crc & 1 else crc >> 1
    return crc


_CRC = [_crc_of_byte(byte) for byte in range(256)]


def with_crc(frame: bytes) -> bytes:
    crc = 0xFFFF
    for byte in frame:
        crc = crc >> 8 ^ _CRC[(crc ^ byte) & 0xFF]
    return frame + crc.to_bytes(2, "little")


def words(address: int, packed: bytes, low_first: bool) -> Words:
    """A big-endian number laid over its registers."""
    parts = [packed[at : at + 2] for at in range(0, len(packed), 2)]
    return dict(enumerate(reversed(parts) if low_first else parts, address))


class ModbusUnit:
    """Answers reads from `registers`, with exception 02 if any address asked for is not in it."""

    def __init__(self, device: ModbusDevice) -> None:
        self.dead = False
        self.requests = 0
        self.writes = 0
        self._address = device.address
        self._is_rtu = device.is_rtu
        self._heard = b""

    def registers(self, function: int, wanted: range) -> Words | None:
        """At least the wanted registers of a table; None if the device lacks the table."""
        raise NotImplementedError

    def reset(self) -> None:
        self._heard = b""

    def receive(self, data: bytes) -> bytes:
        self._heard += data
        replies = b""
        while len(self._heard) >= 8:
            heard = self._heard
            if self._is_rtu:
                size = 9 + heard[6] if heard[1] in (15, 16) else 8
                if len(heard) < size:
                    break
                if with_crc(heard[: size - 2]) != heard[:size]:
                    self._heard = heard[1:]
                    continue
                unit, request = heard[0], heard[1 : size - 2]
            else:
                size = max(6 + int.from_bytes(heard[4:6]), 8)
                if len(heard) < size:
                    break
                unit, request = heard[6], heard[7:size]
            self._heard = heard[size:]
            if unit == self._address and not self.dead:
                reply = bytes((unit,)) + self._answer(request)
                replies += (
                    with_crc(reply) if self._is_rtu else heard[:4] + len(reply).to_bytes(2) + reply
                )
        return replies

    def _answer(self, request: bytes) -> bytes:
        function = request[0]
        self.requests += 1
        self.writes += function in (5, 6, 15, 16)
        if function > 4 or len(request) != 5:
            return bytes((function | 0x80, 1))
        address, count = struct.unpack(">HH", request[1:])
        if not 1 <= count <= 125:
            return bytes((function | 0x80, 3))
        wanted = range(address, address + count)
        held = self.registers(function, wanted)
        try:
            data = b"".join([(held or {})[address] for address in wanted])
        except KeyError:
            return bytes((function | 0x80, 1 if held is None else 2))
        if function <= 2:
            bits = sum(bool(byte) << bit for bit, byte in enumerate(data[1::2]))
            data = bits.to_bytes((count + 7) // 8, "little")
        return bytes((function, len(data))) + data


@dataclass
class Odometer:
    """What a counter shows for a true total, with the ways in which real ones go wrong."""

    true_total: Callable[[], float]
    offset: float = 0.0
    zero_reads: int = 0  # so many reads show 0, as after a reboot

    def shown(self) -> float:
        if self.zero_reads > 0:
            self.zero_reads -= 1
            return 0.0
        return self.true_total() + self.offset

    def set_to(self, total: float) -> None:
        """A reset (0), a replacement, or a total near its rollover."""
        self.offset = total - self.true_total()
