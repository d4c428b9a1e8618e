"""Tables pasted side by side, each with its own stamps. A row is one time only while they agree."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hpwh_daq.files.stamps import NONE
from hpwh_daq.files.table import FileError, Table, fold
from hpwh_daq.files.time_columns import TimeColumns, later_time_columns
from hpwh_daq.series import Ints
from hpwh_daq.times import MINUTE_MS

# Such a time is of one reading or of the row's passage, and not of the columns after it.
_OF_AN_EVENT = re.compile(r"max|min(?!ute)|peak|last|receiv|upload|insert|creat|updat|ingest|end")


@dataclass
class OtherTime:
    heading: str
    own: TimeColumns
    first: TimeColumns
    is_twin: bool  # headed as the first is, so that it cannot be the same time in another zone

    def check(self, lines: Ints, stamps: Ints, cells: Sequence[Sequence[str]]) -> None:
        """`stamps` are the first table's. Stamps within half a step of them agree."""
        own = [cells[n] for n in self.own.indexes]
        if own == [cells[n] for n in self.first.indexes] or len(lines) < 2:
            return
        theirs = np.array([stamp or (NONE,) * 4 for stamp in map(self.own.parse, *own)], np.int64)
        if not (said := (theirs[:, :3] != NONE).any(axis=1)).any():
            return
        # In whichever order each has its day and month.
        apart_ms = (theirs[said, :3, None] - stamps[said, None, :3]).reshape(-1, 9)
        off_ms = np.abs(apart_ms)
        if not self.is_twin:  # a zone's offset is no difference, nor a clock change in it
            shift_ms = np.round(apart_ms[0] / (15 * MINUTE_MS)).astype(np.int64) * 15 * MINUTE_MS
            hours_ms = [shift_ms + 60 * MINUTE_MS * hours for hours in (-1, 0, 1)]
            off_ms = np.min([np.abs(apart_ms - ms) for ms in hours_ms], axis=0)
        possible = (theirs[said, :3, None] != NONE) & (stamps[said, None, :3] != NONE)
        step_ms = np.median(np.abs(np.diff(stamps[:, :3].max(axis=1))))
        differs = ~(possible.reshape(-1, 9) & (off_ms <= max(step_ms / 2, 1000))).any(axis=1)
        if differs.any():
            named = "" if self.is_twin else ", or name the one time of all with --time-column"
            raise FileError(
                f"line {lines[said][differs][0]}: the columns after '{self.heading}' (column "
                f"{self.own.indexes[0] + 1}) have other times than those before it. Save each "
                f"part as a file of its own{named}."
            )


def other_times(
    table: Table, time: TimeColumns, wanted: Collection[int], *, named: bool
) -> list[OtherTime]:
    """The later time columns that wanted ones follow, and that values part from the one before."""
    if time.kind != "dated" or table.is_from_logger:
        return []

    def stem(columns: TimeColumns) -> str:
        return re.sub(r"[^a-z]", "", fold(table.columns[columns.indexes[0]].name))

    found = []
    for before, own in pairwise([time, *later_time_columns(table, time)]):
        is_twin, at = stem(own) == stem(time), own.indexes[0]
        apart = at > max(before.indexes) + 1 and at < max(wanted, default=0)
        if apart and (is_twin or not (named or _OF_AN_EVENT.search(stem(own)))):
            found.append(OtherTime(table.columns[at].name, own, time, is_twin))
    return found
