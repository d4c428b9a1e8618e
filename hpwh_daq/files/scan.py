"""One pass through a table, block by block, gathering what has to be known of all its stamps."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from hpwh_daq.files.numbers import Mark, NumberReader, is_number
from hpwh_daq.files.stamps import NONE
from hpwh_daq.files.table import FileError, Table
from hpwh_daq.files.time_columns import find_time_columns
from hpwh_daq.series import Ints
from hpwh_daq.times import DAY_MS

DateOrder = Literal["dmy", "mdy"]

_BLOCK_ROWS = 20_000
_BLOCK_CELLS = 300_000


@dataclass(frozen=True)
class Hints:
    """What the user may have to say of a file."""

    date_order: DateOrder | None = None
    decimal: Mark | None = None
    time_column: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Block:
    lines: Sequence[int]
    stamps: Ints  # a Stamp in each row
    cells: Sequence[Sequence[str]]  # by column


@dataclass
class _Reading:
    """The stamps as read in one order of day and month."""

    impossible: int = 0
    longest_step_ms: int = 0
    steps: Counter[int] = field(default_factory=Counter)
    previous: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    first: tuple[int, int] | None = None  # the earliest, and its offset
    last: tuple[int, int] | None = None

    def add(self, time_ms: Ints, offset_ms: Ints) -> None:
        possible = time_ms != NONE
        self.impossible += int((~possible).sum())
        time_ms, offset_ms = time_ms[possible], offset_ms[possible]
        if not len(time_ms):
            return
        steps_ms = np.diff(np.append(self.previous, time_ms)).astype(np.int64)
        self.previous = time_ms[-1:]
        self.longest_step_ms = max(self.longest_step_ms, int(np.abs(steps_ms).max(initial=0)))
        self.steps.update(steps_ms.tolist())
        self.steps = Counter(dict(self.steps.most_common(100)))
        ends = [
            (int(time_ms[at]), int(offset_ms[at])) for at in (time_ms.argmin(), time_ms.argmax())
        ]
        self.first, self.last = (
            min(self.first or ends[0], ends[0]),
            max(self.last or ends[1], ends[1]),
        )

    @property
    def usual_step_ms(self) -> int:
        """Negative if the newest row comes first; 0 if unknown."""
        return self.steps.most_common(1)[0][0] if self.steps else 0


class Scan:
    def __init__(self, table: Table, hints: Hints) -> None:
        self.table = table
        self.time = find_time_columns(table, hints.time_column)
        self.rows = 0
        self.lacks_offset = False
        is_text = table.format == "delimited" or table.details.get("delimiter")
        delimiter = ";" if table.details.get("delimiter") == "semicolon" else ""
        self.numbers = NumberReader(hints.decimal or (None if is_text else "point"), delimiter)
        self.numbers.learn([cell for _, cells in table.sample for cell in self._values(cells)])
        self._order = hints.date_order
        self._readings = _Reading(), _Reading()
        self._doubtful: str | None = None  # the first stamp that has two readings

    def _values(self, cells: list[str]) -> list[str]:
        return [cell for index, cell in enumerate(cells) if index not in self.time.indexes]

    def blocks(self) -> Iterator[Block]:
        size = max(min(_BLOCK_ROWS, _BLOCK_CELLS // max(len(self.table.columns), 1)), 50)
        while rows := list(itertools.islice(self.table.rows, size)):
            lines, stamps, kept = [], [], []
            for line, cells in rows:
                if self.time.kind == "none":
                    stamp = (0, 0, NONE) if any(map(is_number, cells)) else None
                else:
                    stamp = self.time.parse(*[cells[index] for index in self.time.indexes])
                if stamp is None:
                    what = "number" if self.time.kind == "none" else "time that can be read"
                    self.table.skipped.add(f"row skipped: no {what}", line)
                    continue
                if stamp[0] != stamp[1] and self._doubtful is None:
                    self._doubtful = f"line {line}: '{cells[self.time.indexes[0]].strip()}'"
                lines.append(line)
                stamps.append(stamp)
                kept.append(cells)
            if kept:
                block = Block(lines, np.array(stamps, np.int64), list(zip(*kept, strict=True)))
                for index, reading in enumerate(self._readings):
                    reading.add(block.stamps[:, index], block.stamps[:, 2])
                self.lacks_offset |= bool((block.stamps[:, 2] == NONE).any())
                self.rows += len(kept)
                yield block

    def order(self) -> int:
        """After the pass: 0 if the stamps have the day first, 1 if the month."""
        if self._doubtful is None:
            return 0
        possible = [n for n, reading in enumerate(self._readings) if not reading.impossible]
        if self._order is not None:
            if ("dmy", "mdy").index(self._order) not in possible:
                raise FileError(f"some of its dates cannot be {self._order}. Check --date-order.")
            return ("dmy", "mdy").index(self._order)
        if not possible:
            raise FileError("some dates have the day first and some the month. Make them agree.")
        if len(possible) == 1:
            return possible[0]
        # Rows that run on through midnight in one reading leap by a month in the other.
        for n, reading in enumerate(self._readings):
            runs_on = reading.longest_step_ms <= min(
                DAY_MS, max(3 * abs(reading.usual_step_ms), DAY_MS // 4)
            )
            if runs_on and self._readings[1 - n].longest_step_ms > 20 * DAY_MS:
                return n
        if re.search(r"'\d+\.\d+\.\d", self._doubtful):  # nobody writes the month first with dots
            return 0
        raise FileError(
            f"{self._doubtful} is ambiguous: is the day or the month first? "
            "Say so with --date-order dmy or --date-order mdy."
        )

    @property
    def reading(self) -> _Reading:
        return self._readings[self.order()]
