"""A logger's data types (BMP5 Transparent Commands, appendix A)."""

import math
import struct
from collections.abc import Callable

from hpwh_drivers.registers import seven_digits

EPOCH_S = 631_152_000  # 1990-01-01, from which a logger counts
FP2 = 7
FP2_LIMIT = 7999  # a value beyond it is stored as this
LONG_NAN = -(2**31)
_FP2_CODES = {0x9FFE: math.nan, 0x1FFF: math.inf, 0x9FFF: -math.inf}


def decode_fp2(word: int) -> float:
    if word in _FP2_CODES:
        return _FP2_CODES[word]
    magnitude: float = (word & 0x1FFF) / 10 ** (word >> 13 & 3)
    return -magnitude if word & 0x8000 else magnitude


def _plain(layout: str) -> Callable[[bytes], float]:
    unpack = struct.Struct(layout).unpack
    return lambda data: float(unpack(data)[0])


def _long(layout: str) -> Callable[[bytes], float]:
    plain = _plain(layout)
    return lambda data: math.nan if plain(data) == LONG_NAN else plain(data)


def _float(layout: str) -> Callable[[bytes], float]:
    plain = _plain(layout)
    return lambda data: seven_digits(plain(data))  # as TOA5 writes it


def _truth(data: bytes) -> float:
    return -1.0 if any(data) else 0.0


# Each type's size, and for a number how to read it. Text of no fixed length (16) is not here.
TYPES: dict[int, tuple[int, Callable[[bytes], float] | None]] = {
    1: (1, _plain(">B")),
    2: (2, _plain(">H")),
    3: (4, _plain(">I")),
    4: (1, _plain(">b")),
    5: (2, _plain(">h")),
    6: (4, _long(">i")),
    FP2: (2, lambda data: decode_fp2(int.from_bytes(data))),
    9: (4, _float(">f")),
    10: (1, _truth),
    17: (1, _plain(">B")),
    18: (8, _plain(">d")),
    19: (2, _plain("<h")),
    20: (4, _long("<i")),
    21: (2, _plain("<H")),
    22: (4, _plain("<I")),
    24: (4, _float("<f")),
    25: (8, _plain("<d")),
    27: (2, _truth),
    28: (4, _truth),
    **{
        code: (size, None)
        for code, size in {8: 4, 11: 1, 12: 4, 13: 6, 14: 8, 15: 3, 23: 8}.items()
    },
}
TIME_TYPES = (12, 13, 14, 23)


def decode_time_ns(code: int, data: bytes) -> int:
    """Nanoseconds since 1990 on the logger's own clock."""
    if code == 12:
        return int.from_bytes(data, signed=True) * 10**9
    if code == 13:
        return int.from_bytes(data) * 10**7
    seconds, nanoseconds = struct.unpack(">iI" if code == 14 else "<iI", data)
    return int(seconds * 10**9 + nanoseconds)
