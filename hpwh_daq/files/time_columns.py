"""Which columns say when a row was, and reading them."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

from hpwh_daq.config.units import find_unit
from hpwh_daq.errors import suggest
from hpwh_daq.files.numbers import is_number, tidy
from hpwh_daq.files.stamps import Stamp, parse_clock, parse_serial, parse_stamp
from hpwh_daq.files.table import Column, FileError, Table, fold
from hpwh_daq.times import DAY_MS

_TIME_WORDS = re.compile(r"time|date|stamp|epoch|unix|utc|zeit|datum|^t$|^ts$|^when$")
_PARTS = ("year", "month", "day", "hour", "minute", "second")


@dataclass(frozen=True)
class TimeColumns:
    # A clock has no date, and "elapsed" counts from anywhere: both can only space the rows.
    kind: Literal["dated", "clock", "elapsed", "none"]
    indexes: tuple[int, ...] = ()
    parse: Callable[..., Stamp | None] = lambda: None  # takes one cell of each of them


def _number(cell: str) -> float | None:
    try:
        return float(tidy(cell).replace(",", ".")) if is_number(cell) else None
    except ValueError:
        return None


def _serial(cell: str) -> Stamp | None:
    return parse_stamp(cell) or ((number := _number(cell)) and parse_serial(number)) or None


def _day_and_clock(day: str, clock: str) -> Stamp | None:
    found = _serial(day)
    if found is None:
        return None
    if (share := _number(clock)) is not None and 0 <= share <= 1:
        time: Stamp | None = Stamp(round(share * 86_400) * 1000, 0)
    else:
        time = parse_stamp(f"1970-01-01 {clock.strip()}") if clock.strip() else None
    if time is None:
        return None
    return found.at(time[0], time.offset_ms)


def _from_parts(*cells: str) -> Stamp | None:
    year, month, day, *clock = (cell.strip() for cell in cells)
    return parse_stamp(f"{year}-{month}-{day} {':'.join(c.zfill(2) for c in [*clock, '0'][:3])}")


def _clock(cell: str) -> Stamp | None:
    time_ms = parse_clock(cell)
    return None if time_ms is None else Stamp(time_ms, time_ms)


def _elapsed(column: Column) -> Callable[[str], Stamp | None] | None:
    words = re.findall(r"[a-z]+", f"{column.name} {column.unit_text}".lower())
    rest = [word for word in words if word not in ("elapsed", "time", "t", "test")]
    unit = find_unit(rest[0]) if len(rest) == 1 else None
    if unit is None or unit.name not in ("s", "min"):
        return None

    def parse(cell: str) -> Stamp | None:
        number = _number(cell)
        if number is None or abs(number) > 1e9:
            return None
        return Stamp(*[round(number * unit.factor * 1000)] * 2)

    return parse


def find_time_columns(table: Table, named: str | None = None) -> TimeColumns:
    names = [fold(column.name) for column in table.columns]
    indexes: Sequence[int] = range(min(len(names), 60))
    if named is not None:
        if fold(named) not in names:
            hint = suggest(named, [column.name for column in table.columns])
            raise FileError(f"it has no column '{named}'; {hint}")
        indexes = range(names.index(fold(named)), min(names.index(fold(named)) + 2, len(names)))
    elif table.is_from_logger:
        indexes = [0] if names[0] in ("timestamp", "tmstamp") else []  # the rest are times of peaks

    def reads(parse: Callable[..., Stamp | None], *columns: int) -> list[Stamp]:
        """The sample's stamps, if most of its rows have one."""
        sample = table.sample[:50]
        found = [s for _, cells in sample if (s := parse(*(cells[n] for n in columns)))]
        return found if len(found) >= 0.6 * len(sample) else []

    def is_dated(index: int) -> list[Stamp]:
        """Numbers are dates only under a heading that says so, or as epoch seconds in front."""
        if not any(is_number(cells[index]) for _, cells in table.sample[:5]):
            return reads(parse_stamp, index)
        stamps = reads(_serial, index)
        epoch = all(stamp.offset_ms == 0 for stamp in stamps)
        said = named is not None or _TIME_WORDS.search(names[index])
        return (
            stamps
            if (said and not _elapsed(table.columns[index])) or (epoch and (said or index == 0))
            else []
        )

    for index in indexes:
        if stamps := is_dated(index):
            if any(max(stamp[:2]) % DAY_MS for stamp in stamps):
                return TimeColumns("dated", (index,), _serial)
            clocks = (
                n
                for n in indexes
                if n != index and (reads(_clock, n) or _TIME_WORDS.search(names[n]))
            )
            for other in clocks:
                if reads(_day_and_clock, index, other):
                    return TimeColumns("dated", (index, other), _day_and_clock)
            if len(set(stamps)) > len(stamps) / 2:  # a row a day
                return TimeColumns("dated", (index,), _serial)
    parts = tuple(names.index(part) for part in _PARTS if part in names)
    if all(part in names for part in _PARTS[:4]) and reads(_from_parts, *parts):
        return TimeColumns("dated", parts, _from_parts)
    for index in indexes:
        if reads(_clock, index):
            return TimeColumns("clock", (index,), _clock)
    for index in indexes:
        if (parse := _elapsed(table.columns[index])) and reads(parse, index):
            return TimeColumns("elapsed", (index,), parse)
    return TimeColumns("none")
