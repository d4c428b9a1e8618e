"""Every way in which readings are written. Each keeps the minutes and the pending work in step."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import astuple, dataclass

import numpy as np
from sqlalchemy import Connection

from hpwh_daq.series import Bools, Flag, Kind, Series
from hpwh_daq.store import chunks, pending, summaries
from hpwh_daq.store.batch import Batch, same_values
from hpwh_daq.store.channels import StoredChannel
from hpwh_daq.store.journal import MOVES, get_state, put_state
from hpwh_daq.times import DAY_MS, MINUTE_MS, merge_ranges, widen, windows

_MOVES_KEPT = 500  # one for each boot without a true clock


def append(
    db: Connection, readings: Mapping[StoredChannel, Series], resent_ids: Collection[int] = ()
) -> None:
    """Add what the daemon has just read. Nothing that is stored is ever replaced.

    A logger may send a record again: for its channels, in `resent_ids`, a repeat is dropped.
    """
    # A logger's backlog lies far from the live readings, and must not drag them all in.
    groups: dict[tuple[int, int], dict[int, Series]] = {}
    for channel, series in readings.items():
        if len(series):
            ends_ms = int(series.time_ms[0] - series.duration_ms[0]), int(series.time_ms[-1])
            groups.setdefault(widen(*ends_ms, MINUTE_MS), {})[channel.id] = series
    amount_ids = [channel.id for channel in readings if channel.kind is Kind.AMOUNT]
    for (start_ms, end_ms), group in groups.items():
        stored = chunks.read_batch(db, group, start_ms, end_ms)
        new = Batch.of(group).beside(stored, resent_ids)
        if len(new):
            chunks.add_recent(db, new)
            summaries.write_minutes(db, Batch.join([stored, new]), amount_ids, start_ms, end_ms)
            pending.mark(db, start_ms, end_ms)


@dataclass(frozen=True)
class Merged:
    written: Series  # what was stored
    replaced: Series  # what that took the place of
    repeated: Series  # stored already, with the same stamp and value
    conflicting: Series  # left out, as other readings cover their time


def merge(
    db: Connection,
    channel: StoredChannel,
    new: Series,
    *,
    replace: bool,
    held: summaries.HeldMinutes | None = None,
) -> Merged:
    """Add readings from a file or another database, a few days of them at a time.

    `new` has no repeated stamps. A reading conflicts with those stored whose intervals it overlaps.
    """
    if not len(new):
        return Merged(new, new, new, new)
    old = chunks.read_batch(db, [channel.id], *new.extent()).readings
    repeated = np.zeros(len(new), np.bool_)
    if len(old):
        at = np.minimum(old.time_ms.searchsorted(new.time_ms), len(old) - 1)
        repeated = (old.time_ms[at] == new.time_ms) & same_values(old.value[at], new.value)
    fresh = new[~repeated]
    if replace:
        others = old[~np.isin(old.time_ms, new.time_ms[repeated])]
        outcome = Merged(fresh, others[_overlapping(others, fresh)], new[repeated], fresh[:0])
    else:
        clash = _overlapping(fresh, old)
        outcome = Merged(fresh[~clash], fresh[:0], new[repeated], fresh[clash])
    edit(db, channel, add=outcome.written, drop=outcome.replaced, held=held)
    return outcome


def _overlapping(these: Series, those: Series) -> Bools:
    """Which of `these` share a stamp, or more than a sliver of time, with one of `those`."""
    if not len(those):
        return np.zeros(len(these), np.bool_)
    # Stamps that jitter make neighbours overlap a little, and that is no conflict.
    sliver_ms = np.minimum(these.duration_ms, int(np.median(those.duration_ms))) // 4
    after = those.time_ms.searchsorted(these.start_ms + sliver_ms, side="right")
    at = np.minimum(after, len(those) - 1)
    overlaps = (after < len(those)) & (those.start_ms[at] < these.time_ms - sliver_ms)
    return np.asarray(overlaps | np.isin(these.time_ms, those.time_ms))


def edit(
    db: Connection,
    channel: StoredChannel,
    *,
    add: Series,
    drop: Series,
    held: summaries.HeldMinutes | None = None,
) -> None:
    """Take out the readings with the stamps of `drop`, then put in `add`.

    With `held`, the minutes are left there for the caller to write.
    """
    changed = Series.join([add, drop])
    if not len(changed):
        return
    chunks.compact(db)
    chunks.rewrite(db, channel.id, add, drop if len(drop) else None)
    minutes = held or summaries.HeldMinutes(db)
    minutes.make_room(channel.id)
    breaks = np.flatnonzero(changed.start_ms[1:] - changed.time_ms[:-1] > 60 * MINUTE_MS) + 1
    runs = zip([0, *breaks], [*breaks, len(changed)], strict=True)
    for start_ms, end_ms in merge_ranges(widen(*changed[a:b].extent(), MINUTE_MS) for a, b in runs):
        if len(drop):
            summaries.delete_minutes(db, [channel.id], start_ms, end_ms)
        stored = chunks.read_batch(db, [channel.id], start_ms, end_ms).readings
        minutes.add(
            channel.id, summaries.resample(stored, channel.kind, start_ms, end_ms, MINUTE_MS)
        )
        pending.mark(db, start_ms, end_ms)
    if held is None:
        minutes.write()


def reflag(db: Connection, channel: StoredChannel, fresh: Series) -> None:
    """Give readings new flags, but not those that were changed or removed since they were read."""
    stored = chunks.read_batch(db, [channel.id], *fresh.extent()).readings
    _, old, new = np.intersect1d(stored.time_ms, fresh.time_ms, return_indices=True)
    same = fresh[new[same_values(stored.value[old], fresh.value[new])]]
    edit(db, channel, add=same, drop=same)


@dataclass(frozen=True)
class Move:
    """A correction to the stamps of the readings made in (start, end] on an unverified clock."""

    start_ms: int
    end_ms: int
    by_ms: int
    verified: bool  # whether they are then at their true time


def move(
    db: Connection, channels: list[StoredChannel], shift: Move, alive: Callable[[], None]
) -> None:
    """Restamp a day at a time, calling `alive` as it goes, since months can take minutes."""
    if shift.by_ms:
        put_state(db, MOVES, [*get_state(db, MOVES, []), astuple(shift)][-_MOVES_KEPT:])
    days = list(windows(shift.start_ms, shift.end_ms, DAY_MS))
    # The end that leads moves first, so that nothing lands on readings that have yet to move.
    for start_ms, end_ms in reversed(days) if shift.by_ms > 0 else days:
        for channel in channels:
            alive()
            old = chunks.read_batch(db, [channel.id], start_ms, end_ms).readings
            old = old.between(start_ms, end_ms)
            old = old[old.has(Flag.UNVERIFIED_TIME)]
            if not len(old):
                continue
            edit(db, channel, add=old[:0], drop=old)
            new = Batch.of({channel.id: _moved(old, shift)})
            new = new.beside(chunks.read_batch(db, [channel.id], *new.readings.extent()))
            edit(db, channel, add=new.readings, drop=old[:0])


def as_moved(series: Series, shifts: list[Move]) -> Series:
    """Readings from another copy of the database, with the corrections that it has missed."""
    for shift in shifts:
        inside = (series.time_ms > shift.start_ms) & (series.time_ms <= shift.end_ms)
        inside &= series.has(Flag.UNVERIFIED_TIME)
        series = Series.join([series[~inside], _moved(series[inside], shift)])
    return series


def _moved(series: Series, shift: Move) -> Series:
    # A counter's first reading reaches back to before the reboot, and that end stays where it is.
    anchored = series.has(Flag.BRIDGED) & (series.start_ms <= shift.start_ms)
    duration_ms = np.maximum(series.duration_ms + anchored * np.int64(shift.by_ms), 1000)
    flags = series.flags & ~np.uint16(Flag.UNVERIFIED_TIME) if shift.verified else series.flags
    return Series(series.time_ms + shift.by_ms, duration_ms, series.value, flags)
