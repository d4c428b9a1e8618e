"""Parts of the year and of the day, written as "11-01 to 04-30" and "19:00 to 07:00"."""

import re
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Annotated

from pydantic import PlainSerializer, PlainValidator

DAY_MINUTES = 1440
_LEAP_YEAR = 2000
EVERY_DATE = tuple(date(_LEAP_YEAR, 1, 1) + timedelta(days=n) for n in range(366))


@dataclass(frozen=True)
class Season:
    """From one (month, day) to another, both included, over the new year if need be."""

    first: tuple[int, int] = (1, 1)
    last: tuple[int, int] = (12, 31)

    def __contains__(self, day: date) -> bool:
        begun, unfinished = (day.month, day.day) >= self.first, (day.month, day.day) <= self.last
        return begun and unfinished if self.first <= self.last else begun or unfinished

    def years(self, day: date) -> str:
        """Which season a day of it belongs to: "2025", or "2024/25" over the new year."""
        year = day.year - ((day.month, day.day) < self.first)
        return str(year) if self.first <= self.last else f"{year}/{(year + 1) % 100:02}"

    def shared_date(self, other: "Season") -> date | None:
        return next((day for day in EVERY_DATE if day in self and day in other), None)


def parse_month_day(text: str) -> tuple[int, int]:
    try:
        day = date.fromisoformat(f"{_LEAP_YEAR}-{text}" if "W" not in text else "")
    except ValueError:
        raise ValueError(f"'{text}' is not a month and day such as \"04-30\"") from None
    return day.month, day.day


def parse_season(text: object) -> Season:
    match = re.fullmatch(r"\s*(\S+)\s+to\s+(\S+)\s*", str(text))
    if not match:
        raise ValueError('write the first and last month and day, as in "11-01 to 04-30"')
    first, last = parse_month_day(match[1]), parse_month_day(match[2])
    # Whoever writes the 28th means the end of February.
    return Season(first, (2, 29) if last == (2, 28) and first != (2, 29) else last)


def parse_hours(text: object) -> tuple[range, ...]:
    """The minutes of the day, in two parts if they run over midnight."""
    clock = r"([01]?\d|2[0-3]|24(?=:00)):([0-5]\d)"
    match = re.fullmatch(rf"\s*{clock}\s*(?:to|-|–)\s*{clock}\s*", str(text))
    if not match:
        raise ValueError(f"write '{text}' on the 24-hour clock, as in \"07:00 to 11:00\"")
    start, end = (int(match[n]) * 60 + int(match[n + 1]) for n in (1, 3))
    if start == end:
        raise ValueError(f"'{text}' has no length; leave `hours` out for the whole day")
    parts = [range(start, end)] if start < end else [range(start, DAY_MINUTES), range(end)]
    return tuple(part for part in parts if part)


Dates = Annotated[
    Season, PlainValidator(parse_season), PlainSerializer(lambda season: vars(season))
]
