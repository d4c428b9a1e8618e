"""Readings as bytes, without loss. docs/database.md gives the format."""

import struct
import zlib
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hpwh_daq.series import Floats, Ints, Series

_VERSION = 1
_HEADER = struct.Struct("<BBBI")  # version, decimals, columns, readings
_COLUMN = struct.Struct("<qqB")  # first value, usual step, bytes in each departure from it
_DECIMALS = (0, 1, 2, 3, 4, 5, 6, 9)
_FLOAT_BITS = 255  # in place of decimals: the values are IEEE doubles
_NO_NUMBER = 1 << 16  # among the flags
MAX_READINGS = 1 << 22  # a damaged header must not be able to ask for all the memory


class PackingError(Exception):
    """The bytes are not packed readings."""


_Column = tuple[int, int, bytes]  # first value, usual step, and the departures from it


class _Opened(NamedTuple):
    decimals: int
    readings: int
    columns: list[_Column]


def pack(series: Series, channel_ids: Ints | None = None) -> bytes:
    """One channel's readings, or with `channel_ids` those of several."""
    if len(series) > MAX_READINGS:
        raise ValueError(f"at most {MAX_READINGS} readings fit one pack")
    no_number = np.isnan(series.value)
    decimals, digits = _to_integers(np.where(no_number, 0.0, series.value))
    columns = [series.time_ms, series.duration_ms, digits, series.flags + no_number * _NO_NUMBER]
    if channel_ids is not None:
        columns.append(channel_ids)
    header = _HEADER.pack(_VERSION, decimals, len(columns), len(series))
    # Noise has no repeats for deflate to find, and looking for them only costs time and bytes.
    deflate = zlib.compressobj(strategy=zlib.Z_RLE)
    body = b"".join(map(_pack_column, columns)) if len(series) else b""
    return header + deflate.compress(body) + deflate.flush()


def unpack(*packs: bytes) -> Series:
    return unpack_channels(*packs)[0]


def unpack_channels(*packs: bytes) -> tuple[Series, Ints]:
    """The packs' readings end to end, and the channel of each; none for one channel's packs."""
    try:
        opened = [pack for pack in map(_open, packs) if pack.readings]
        counts = np.array([pack.readings for pack in opened], np.intp)
        by_column = zip(*(pack.columns for pack in opened), strict=True)
        columns = [_unpack_column(parts, counts) for parts in by_column]
    except (struct.error, zlib.error, ValueError, TypeError) as error:
        raise PackingError(f"packed readings cannot be read: {error}") from error
    if not opened:
        return Series.empty(), np.empty(0, np.int64)
    time_ms, duration_ms, digits, flags, *channel_ids = columns
    value, first = digits.view(np.float64), 0
    for decimals, alike in groupby(opened, lambda pack: pack.decimals):
        count = sum(pack.readings for pack in alike)
        if decimals != _FLOAT_BITS:
            value[first : first + count] = digits[first : first + count] / 10.0**decimals
        first += count
    value[flags >= _NO_NUMBER] = np.nan
    series = Series(time_ms, duration_ms, value, flags.astype(np.uint16))
    return series, channel_ids[0] if channel_ids else np.empty(0, np.int64)


def _open(data: bytes) -> _Opened:
    version, decimals, width, count = _HEADER.unpack_from(data)
    known = version == _VERSION and decimals in (*_DECIMALS, _FLOAT_BITS) and width in (4, 5)
    if not known or count > MAX_READINGS:
        raise PackingError("packed readings have an unknown header")
    inflate = zlib.decompressobj()
    body = inflate.decompress(data[_HEADER.size :], width * (_COLUMN.size + 8 * count) + 1)
    columns, end = [], 0
    for _ in range(width if count else 0):
        first, usual, size = _COLUMN.unpack_from(body, end)
        if size > 8:
            raise PackingError("packed readings have an unknown width")
        start = end + _COLUMN.size
        end = start + size * (count - 1)
        columns.append((first, usual, body[start:end]))
    if end != len(body) or not inflate.eof:
        raise PackingError("packed readings have the wrong length")
    return _Opened(decimals, count, columns)


def _to_integers(value: Floats) -> tuple[int, Ints]:
    largest = float(np.abs(value).max(initial=0))
    for decimals in _DECIMALS:
        scale = 10.0**decimals
        if largest * scale >= 2**53:
            break
        digits = np.rint(value * scale)
        if (digits / scale == value).all():
            return decimals, digits.astype(np.int64)
    return _FLOAT_BITS, value.view(np.int64)


def _pack_column(column: Ints) -> bytes:
    steps = column[1:] - column[:-1]
    usual = int(steps[len(steps) // 2]) if len(steps) else 0
    departure = steps - usual
    zigzag = ((departure << 1) ^ (departure >> 63)).astype("<u8")
    size = (int(zigzag.max(initial=0)).bit_length() + 7) // 8
    # All the low bytes first: the high ones are nearly all zero and then deflate to nothing.
    planes = zigzag.view(np.uint8).reshape(-1, 8)[:, :size].T
    return _COLUMN.pack(int(column[0]), usual, size) + planes.tobytes()


def _unpack_column(parts: Sequence[_Column], counts: Ints) -> Ints:
    """Of many packs at once, as a month has some hundreds of short ones."""
    firsts, usuals, departures = zip(*parts, strict=True)
    if not any(usuals) and not any(departures):
        return np.array(firsts, np.int64).repeat(counts)
    steps, starts = np.array(usuals, np.int64).repeat(counts), counts.cumsum() - counts
    if any(departures):
        steps += _departures(departures, (counts - 1).tolist())
    # Each pack's first step leads from the last value of the pack before.
    steps[starts] = firsts
    steps[starts[1:]] -= np.add.reduceat(steps, starts)[:-1]
    return steps.cumsum(out=steps)


def _departures(packs: Sequence[bytes], lengths: Sequence[int]) -> NDArray[np.signedinteger]:
    """With a zero for each pack's first value, in integers no wider than they need."""
    size = max(len(data) // length for data, length in zip(packs, lengths, strict=True) if length)
    width = 1 << (size - 1).bit_length()
    cells = np.zeros((sum(lengths) + len(packs), width), np.uint8)
    for byte in range(size):
        plane = (
            data[byte * length : (byte + 1) * length].rjust(length + 1, b"\0")
            for data, length in zip(packs, lengths, strict=True)
        )
        cells[:, byte] = np.frombuffer(b"".join(plane), np.uint8)
    zigzag = cells.view(f"<u{width}").ravel()
    return np.asarray((zigzag >> 1) ^ -(zigzag & 1)).view(f"i{width}")
