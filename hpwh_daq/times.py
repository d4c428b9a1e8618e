"""Instants, as UTC milliseconds since 1970, and the site's days. Reads no clock."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from functools import lru_cache

SECOND_MS = 1000
MINUTE_MS = 60 * SECOND_MS
HOUR_MS = 60 * MINUTE_MS
DAY_MS = 24 * HOUR_MS
# Bounds for "no limit" that still convert to a date in any zone: the years 1900 and 9000.
EARLIEST_MS = -2_208_988_800_000
LATEST_MS = 221_845_392_000_000

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def to_ms(moment: datetime) -> int:
    return round((moment - _EPOCH) / timedelta(milliseconds=1))


def to_datetime(time_ms: int, zone: tzinfo = UTC) -> datetime:
    return (_EPOCH + timedelta(milliseconds=int(time_ms))).astimezone(zone)


def iso(time_ms: int, zone: tzinfo = UTC) -> str:
    """ISO 8601 with the zone's offset, and milliseconds only where there are any."""
    timespec = "milliseconds" if time_ms % SECOND_MS else "seconds"
    return to_datetime(time_ms, zone).isoformat(timespec=timespec)


def span_text(duration_ms: float) -> str:
    """A length of time as a person would say it: "45 s", "12 min", "3.5 h", "2.0 days"."""
    if duration_ms < 2 * MINUTE_MS:
        return f"{duration_ms / SECOND_MS:.0f} s"
    if duration_ms < 2 * HOUR_MS:
        return f"{duration_ms / MINUTE_MS:.0f} min"
    if duration_ms < 2 * DAY_MS:
        return f"{duration_ms / HOUR_MS:.1f} h"
    return f"{duration_ms / DAY_MS:.1f} days"


def widen(start_ms: int, end_ms: int, size_ms: int) -> tuple[int, int]:
    """A range taken outwards to the multiples of `size_ms`."""
    return start_ms // size_ms * size_ms, -(-end_ms // size_ms) * size_ms


def merge_ranges(ranges: Iterable[tuple[int, int]], within_ms: int = 0) -> list[tuple[int, int]]:
    """The ranges in order, with those that touch or nearly touch made one."""
    merged: list[tuple[int, int]] = []
    for start_ms, end_ms in sorted(ranges):
        if merged and start_ms <= merged[-1][1] + within_ms:
            merged[-1] = merged[-1][0], max(merged[-1][1], end_ms)
        else:
            merged.append((start_ms, end_ms))
    return merged


def windows(start_ms: int, end_ms: int, size_ms: int) -> Iterator[tuple[int, int]]:
    """Cut a range at the multiples of `size_ms`."""
    while start_ms < end_ms:
        stop_ms = min((start_ms // size_ms + 1) * size_ms, end_ms)
        yield start_ms, stop_ms
        start_ms = stop_ms


@lru_cache(maxsize=128)  # a rollup asks for each day's start some dozen times
def _wall_ms(day: date, clock: time, zone: tzinfo) -> int:
    return to_ms(datetime.combine(day, clock, zone))


@dataclass(frozen=True)
class Calendar:
    """Days that run from one `day_start` on the local wall clock to the next: 23 to 25 hours."""

    zone: tzinfo
    day_start: time = time(4)

    def start_ms(self, day: date) -> int:
        return _wall_ms(day, self.day_start, self.zone)

    def end_ms(self, day: date) -> int:
        return self.start_ms(day + timedelta(days=1))

    def day_at(self, time_ms: int) -> date:
        """The day under way at an instant. For an interval, pass its beginning."""
        day = to_datetime(time_ms, self.zone).date()
        while self.start_ms(day) > time_ms:
            day -= timedelta(days=1)
        while self.end_ms(day) <= time_ms:
            day += timedelta(days=1)
        return day

    def days(self, start_ms: int, end_ms: int) -> list[date]:
        """Every day that the range (start, end] touches."""
        if end_ms <= start_ms:
            return []
        first, last = self.day_at(start_ms), self.day_at(end_ms - 1)
        days = (first + timedelta(days=n) for n in range((last - first).days + 1))
        # A zone that crosses the date line skips a whole day.
        return [day for day in days if self.end_ms(day) > self.start_ms(day)]
