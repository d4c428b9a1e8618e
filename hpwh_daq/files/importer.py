"""A file into the store: all of it or none, in memory that does not grow with the file."""

import pickle
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from hpwh_daq.config.site import Site
from hpwh_daq.files.formats import open_table
from hpwh_daq.files.mapping import Mapping, Source, map_columns
from hpwh_daq.files.merging import Options, Outcome, Parsed, Writer
from hpwh_daq.files.scan import Block, Scan
from hpwh_daq.files.table import FileError
from hpwh_daq.files.timing import Timeline
from hpwh_daq.series import Flag, FlagArray
from hpwh_daq.store import imports
from hpwh_daq.store.database import Store

_NO_VALUE = (-9999.0, -999.0, -99999.0, -9999.9, -999.9)
_LOGGER_LIMITS = (7999.0, -7999.0, 6999.0, -6999.0)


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
        wanted = {index for source in mapping.sources for index in source.columns}
        scan, places = Scan(table, options.hints, wanted), []
        for block in scan.blocks():
            places.append(spool.tell())
            pickle.dump(_parse(block, scan, mapping), spool)
            progress(table.share_read() * 0.3)
        if not scan.rows:
            raise FileError(" ".join(["it has no row that can be read.", *table.skipped.lines()]))
        device_zone = getattr(site.devices.get(mapping.device), "zone", None)
        zone = scan.zone or options.timing.zone or device_zone
        timeline = Timeline(scan, replace(options.timing, zone=zone))

        outcome = Outcome(str(path), mapping.device)
        outcome.remarks = [f"it has no column for {name}" for name in mapping.missing]
        logged = table.details.get("table", "")
        collected = getattr(site.devices.get(mapping.device), "table", logged)
        if logged and logged.lower() != collected.lower():
            outcome.remarks.append(
                f"Warning: it is of the table '{logged}', but the device collects '{collected}'"
            )
        if scan.zone and options.timing.zone not in (None, scan.zone):
            outcome.remarks.append(f"its stamps were read in {scan.zone}, as it says itself")
        with store.write() as db:
            writer = Writer(site, db, mapping, options, outcome, table.skipped)
            writer.import_id = imports.begin_import(db, _printable(path), mapping.device, now_ms)
            for done, parsed in enumerate(_oldest_first(spool, places, timeline.newest_first)):
                writer.write(timeline.utc_ms(parsed.stamps, parsed.lines), parsed, timeline.step_ms)
                progress(0.3 + 0.7 * done / len(places))
            writer.finish()
        outcome.remarks += table.skipped.lines()
    return outcome


def _printable(path: Path) -> str:
    return str(path.absolute()).encode(errors="replace").decode()


def _parse(block: Block, scan: Scan, mapping: Mapping) -> Parsed:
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
    return Parsed(np.array(block.lines), block.stamps, np.array(values), np.array(flags, np.uint16))


def _stated_flags(block: Block, source: Source) -> FlagArray:
    if source.quality_column is None:
        return np.zeros(len(block.lines), np.uint16)
    cells = block.cells[source.quality_column]
    known = {
        text: sum({Flag[word] for word in text.upper().split() if word in Flag.__members__})
        for text in set(cells)
    }
    return np.array([known[text] for text in cells], np.uint16)


def _oldest_first(spool: IO[bytes], places: list[int], newest_first: bool) -> Iterator[Parsed]:
    for place in reversed(places) if newest_first else places:
        spool.seek(place)
        parsed: Parsed = pickle.load(spool)  # our own bytes, in a file that has no name
        yield parsed[::-1] if newest_first else parsed
