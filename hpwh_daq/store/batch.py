"""The readings of many channels in one set of arrays, so that a commit costs few NumPy calls."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpwh_daq.series import Flag, Ints, Series


@dataclass(frozen=True, slots=True)
class Batch:
    """Ordered by channel and then by time."""

    readings: Series
    channel_ids: Ints

    @classmethod
    def of(cls, by_channel: Mapping[int, Series]) -> Self:
        ids = sorted(by_channel)
        parts = [by_channel[channel_id] for channel_id in ids]
        return cls(Series.chain(parts), np.repeat(np.array(ids, np.int64), list(map(len, parts))))

    @classmethod
    def join(cls, batches: Iterable[Self]) -> Self:
        filled = [batch for batch in batches if len(batch)]
        if len(filled) < 2:
            return filled[0] if filled else cls.of({})
        joined = cls(
            Series.chain([batch.readings for batch in filled]),
            np.concatenate([batch.channel_ids for batch in filled]),
        )
        return joined[np.argsort(joined.keys(), kind="stable")]

    def __len__(self) -> int:
        return len(self.channel_ids)

    def __getitem__(self, index: slice | NDArray[Any]) -> Self:
        return type(self)(self.readings[index], self.channel_ids[index])

    def keys(self) -> Ints:
        """Numbers that sort as the readings do. 49 bits hold any time that a date can."""
        return (self.channel_ids << 49) + self.readings.time_ms

    def channel(self, channel_id: int) -> Series:
        first, stop = self.channel_ids.searchsorted((channel_id, channel_id + 1))
        return self.readings[first:stop]

    def beside(self, stored: Self, resent_ids: Collection[int] = ()) -> Self:
        """These readings as they can be kept next to `stored` ones without replacing any.

        One whose time is already covered is flagged, and moved by a millisecond if its very stamp
        is taken. One that reaches back into a stored reading is shortened. The channels in
        `resent_ids` may send a record twice, and there a repeat is dropped.
        """
        if not len(stored):
            return self
        new, old, keys, taken = self.readings, stored.readings, self.keys(), stored.keys()
        position = taken.searchsorted(keys)
        after, before = np.minimum(position, len(taken) - 1), np.maximum(position - 1, 0)
        covered = (taken[after] >= keys) & (taken[after] - old.duration_ms[after] < keys)
        room_ms = np.where((position > 0) & ~covered, keys - taken[before], new.duration_ms)
        duration_ms = np.minimum(new.duration_ms, room_ms)
        if not covered.any():
            return type(self)(
                Series(new.time_ms, duration_ms, new.value, new.flags), self.channel_ids
            )

        repeat = (taken[after] == keys) & same_values(old.value[after], new.value)
        resent = np.isin(self.channel_ids, list(resent_ids))
        # A record is a repeat as a whole; one value can be the same by chance.
        repeat &= resent & ~np.isin(
            new.time_ms, new.time_ms[resent & (taken[after] == keys) & ~repeat]
        )
        time_ms = new.time_ms.copy()
        while (clash := np.isin(keys - new.time_ms + time_ms, taken) & ~repeat).any():
            time_ms[clash] -= 1
        flags = new.flags | (covered * Flag.OVERLAP.value).astype(np.uint16)
        return type(self)(Series(time_ms, duration_ms, new.value, flags), self.channel_ids)[~repeat]


def same_values(a: NDArray[np.float64], b: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Equal but for rounding: a logger's float32 and its seven digits in a file are one value."""
    return np.isclose(a, b, rtol=2e-6, atol=2e-6, equal_nan=True)
