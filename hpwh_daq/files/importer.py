"""A file into the store: all of it or none, in memory that does not grow with the file."""

import pickle
import re
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import UTC, tzinfo
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from hpwh_daq.condition.convert import convert
from hpwh_daq.condition.counters import Bookkeeper, Total
from hpwh_daq.config.site import Site
from hpwh_daq.config.zones import parse_zone
from hpwh_daq.files.formats import open_table
from hpwh_daq.files.mapping import Mapping, Source, map_columns
from hpwh_daq.files.scan import Block, Hints, Scan
from hpwh_daq.files.table import FileError, Skipped
from hpwh_daq.files.timing import Timeline, Timing, durations_ms
from hpwh_daq.series import Flag, FlagArray, Ints, Series
from hpwh_daq.store import imports, samples
from hpwh_daq.store.calibrations import Calibrations, read_calibrations
from hpwh_daq.store.channels import register_channels
from hpwh_daq.store.database import Store
from hpwh_daq.times import MINUTE_MS, iso

_NO_VALUE = (-9999.0, -999.0, -99999.0, -9999.9, -999.9)
_LOGGER_LIMITS = (7999.0, -7999.0, 6999.0, -6999.0)
_MOST_MINUTES = 50_000  # written at a time, however coarse the rows


@dataclass(frozen=True)
class Options:
    hints: Hints = field(default_factory=Hints)
    timing: Timing = field(default_factory=Timing)
    device: str | None = None
    replace: bool = False
    skip_missing: bool = False


@dataclass
class Outcome:
    file: str
    device: str
    id: int | None = None  # None if it changed nothing
    rows: int = 0
    first: str | None = None
    last: str | None = None
    added: int = 0  # values, as are the next three
    already_stored: int = 0
    conflicting: int = 0
    replaced: int = 0
    remarks: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Parsed:
    lines: Ints
    stamps: Ints
    values: NDArray[np.float64]  # a row for each source
    flags: NDArray[np.uint16]

    def __getitem__(self, index: slice | Ints) -> "_Parsed":
        return _Parsed(
            self.lines[index], self.stamps[index], self.values[:, index], self.flags[:, index]
        )


def import_file(
    site: Site,
    store: Store,
    path: Path,
    options: Options,
    now_ms: int,
    progress: Callable[[float], None],
) -> Outcome:
    # The whole file is read before the database is touched, so the daemon is locked out the least.
    with (
        open_table(path, options.hints.sheet) as table,
        tempfile.TemporaryFile(dir=store.path.parent) as spool,
    ):
        mapping = map_columns(site, table, options.device, options.skip_missing)
        scan, places = Scan(table, options.hints), []
        for block in scan.blocks():
            places.append(spool.tell())
            pickle.dump(_parse(block, scan, mapping), spool)
            progress(table.share_read() * 0.3)
        if not scan.rows:
            raise FileError(" ".join(["it has no row that can be read.", *table.skipped.lines()]))
        zone = options.timing.zone or _own_zone(site, mapping, scan)
        timeline = Timeline(scan, replace(options.timing, zone=zone))

        outcome = Outcome(str(path), mapping.device)
        outcome.remarks = [f"it has no column for {name}" for name in mapping.missing]
        with store.write() as db:
            writer = _Writer(site, db, mapping, options, outcome, table.skipped)
            writer.import_id = imports.begin_import(db, _printable(path), mapping.device, now_ms)
            for done, parsed in enumerate(_oldest_first(spool, places, timeline.newest_first)):
                writer.write(timeline.utc_ms(parsed.stamps, parsed.lines), parsed, timeline.step_ms)
                progress(0.3 + 0.7 * done / len(places))
            writer.finish()
        outcome.remarks += table.skipped.lines()
    return outcome


def _own_zone(site: Site, mapping: Mapping, scan: Scan) -> tzinfo | None:
    """The zone that the file or its device states."""
    with suppress(KeyError, ValueError):
        return parse_zone(scan.table.details["timezone"])
    headings = (scan.table.columns[n].name.lower() for n in scan.time.indexes)
    if any(re.search(r"(?<![a-z])utc(?![a-z]|\s*[-+])", heading) for heading in headings):
        return UTC
    return getattr(site.devices.get(mapping.device), "zone", None)


def _printable(path: Path) -> str:
    return str(path.absolute()).encode(errors="replace").decode()


def _parse(block: Block, scan: Scan, mapping: Mapping) -> _Parsed:
    table, values, flags = scan.table, [], []
    for source in mapping.sources:
        (value, is_text), *twins = (
            scan.numbers.read(block.cells[n], block.lines) for n in source.columns
        )
        name = table.columns[source.columns[0]].name
        if any(not np.array_equal(value, twin, equal_nan=True) for twin, _ in twins):
            raise FileError(
                f"several columns are headed '{name}'. Write point = \"{name} #1\" for the first."
            )
        line = block.lines[int(is_text.argmax())]
        table.skipped.add(f"cell left empty: text under '{name}'", line, int(is_text.sum()))
        coded = np.isin(value, _NO_VALUE + _LOGGER_LIMITS * table.is_from_logger)
        line = block.lines[int(coded.argmax())]
        table.skipped.add(f"value flagged: an error code under '{name}'", line, int(coded.sum()))
        values.append(value)
        flags.append(coded * np.uint16(Flag.OUT_OF_RANGE) | _stated_flags(block, source))
    return _Parsed(
        np.array(block.lines), block.stamps, np.array(values), np.array(flags, np.uint16)
    )


def _stated_flags(block: Block, source: Source) -> FlagArray:
    if source.quality_column is None:
        return np.zeros(len(block.lines), np.uint16)
    cells = block.cells[source.quality_column]
    known = {
        text: sum({Flag[word] for word in text.upper().split() if word in Flag.__members__})
        for text in set(cells)
    }
    return np.array([known[text] for text in cells], np.uint16)


def _oldest_first(spool: IO[bytes], places: list[int], newest_first: bool) -> Iterator[_Parsed]:
    for place in reversed(places) if newest_first else places:
        spool.seek(place)
        parsed: _Parsed = pickle.load(spool)  # our own bytes, in a file that has no name
        yield parsed[::-1] if newest_first else parsed


class _Writer:
    def __init__(
        self,
        site: Site,
        db: Connection,
        mapping: Mapping,
        options: Options,
        outcome: Outcome,
        skipped: Skipped,
    ) -> None:
        self.import_id = 0
        self._site, self._db, self._mapping, self._options = site, db, mapping, options
        self._outcome, self._skipped = outcome, skipped
        self._stored = register_channels(db, site)
        self._calibrations = Calibrations(read_calibrations(db))
        self._keepers = {
            s.channel.name: Bookkeeper(s.channel, None)
            for s in mapping.sources
            if s.channel.counter
        }
        self._last_ms: dict[str | None, int] = {}  # of the rows, and in an export of each channel
        self._span: tuple[int, int] | None = None

    def write(self, time_ms: Ints, parsed: _Parsed, step_ms: int) -> None:
        unique_ms, firsts, group = np.unique(time_ms, return_index=True, return_inverse=True)
        extra = np.setdiff1d(np.arange(len(time_ms)), firsts)
        if len(extra):
            twin = parsed.values[:, firsts[group[extra]]]
            same = np.isclose(parsed.values[:, extra], twin, equal_nan=True).all(axis=0)
            for some, why in (
                (extra[same], "a repeat"),
                (extra[~same], "its stamp is taken by other values"),
            ):
                self._skipped.add(f"row skipped: {why}", parsed.lines[some[:1]].sum(), len(some))
        parsed = parsed[firsts]
        self._outcome.rows += len(firsts)
        rows = self._timed(unique_ms, None, step_ms)
        size = max(_MOST_MINUTES * MINUTE_MS // max(int(rows.duration_ms.max()), MINUTE_MS), 1)
        done: dict[str, Series] = {}
        order = sorted(
            enumerate(self._mapping.sources), key=lambda s: bool(s[1].channel.section.cold_junction)
        )
        for index, source in order:
            signal = Series(
                rows.time_ms, rows.duration_ms, parsed.values[index], parsed.flags[index]
            )
            series = done[source.channel.name] = self._conditioned(source, signal, step_ms, done)
            for first in range(0, len(series), size):
                self._merge(source, series[first : first + size])
        start_ms, end_ms = rows.extent()
        self._span = (
            min(start_ms, (self._span or (start_ms,))[0]),
            max(end_ms, (self._span or (end_ms,))[-1]),
        )

    def _timed(self, time_ms: Ints, key: str | None, step_ms: int) -> Series:
        timing = self._options.timing
        fixed = timing.step_ms is not None
        if timing.stamps_mark_start and timing.start_ms is None:
            duration_ms = durations_ms(-time_ms[::-1], None, step_ms, fixed)[::-1]
            return Series.of(time_ms + duration_ms, duration_ms, 0.0)
        duration_ms = durations_ms(time_ms, self._last_ms.get(key), step_ms, fixed)
        self._last_ms[key] = int(time_ms[-1])
        return Series.of(time_ms, duration_ms, 0.0)

    def _conditioned(
        self, source: Source, signal: Series, step_ms: int, done: dict[str, Series]
    ) -> Series:
        channel = source.channel
        series = convert(channel, signal, done.get(channel.section.cold_junction or ""))
        if self._mapping.is_export and len(series):
            # Each channel has its own interval, and a bridged amount reaches back to the last.
            since_ms = np.diff(
                series.time_ms, prepend=self._last_ms.get(channel.name, series.start_ms[0])
            )
            usual_ms = int(np.median(since_ms[1:])) if len(series) > 1 else step_ms
            own_ms = self._timed(series.time_ms, channel.name, usual_ms).duration_ms
            own_ms = np.minimum(own_ms, np.maximum(series.duration_ms, MINUTE_MS))
            bridged = series.has(Flag.BRIDGED) & (since_ms > 0)
            series = Series(
                series.time_ms, np.where(bridged, since_ms, own_ms), series.value, series.flags
            )
        if source.calibrated:
            series = self._calibrations.remove(self._stored[channel.name].id, series)
        if keeper := self._keepers.get(channel.name):
            columns = series.time_ms, series.duration_ms, series.value, series.flags
            series = keeper.book(map(Total, *(column.tolist() for column in columns)))
        return series

    def _merge(self, source: Source, series: Series) -> None:
        stored, outcome = self._stored[source.channel.name], self._outcome
        merged = samples.merge(self._db, stored, series, replace=self._options.replace)
        imports.record_part(self._db, self.import_id, stored, merged)
        if len(merged.conflicting) and not outcome.conflicting:
            when = iso(merged.conflicting.time_ms[0], self._site.zone)
            outcome.remarks.append(
                f"conflicting values were left out, first {stored.name} at {when}; "
                "--replace puts the file's in their place"
            )
        outcome.added += len(merged.written)
        outcome.already_stored += len(merged.repeated)
        outcome.conflicting += len(merged.conflicting)
        outcome.replaced += len(merged.replaced)

    def finish(self) -> None:
        outcome, zone = self._outcome, self._site.zone
        if not (outcome.added or outcome.already_stored or outcome.conflicting):
            raise FileError(
                " ".join(["its channels' columns hold no numbers.", *self._skipped.lines()])
            )
        assert self._span
        outcome.first, outcome.last = (iso(time_ms, zone) for time_ms in self._span)
        outcome.id = self.import_id if outcome.added else None
        for name, keeper in self._keepers.items():
            outcome.remarks += [
                f"{name} at {iso(ms, zone)}: {text}" for ms, text in keeper.events[:5]
            ]
        imports.finish_import(
            self._db, self.import_id, outcome.rows, self._span if outcome.added else None
        )
