"""Times and ranges as people write them, on the command line or in an address."""

import re
from datetime import date, datetime, tzinfo

from hpwh_daq.config.site import Site
from hpwh_daq.errors import UsageError
from hpwh_daq.times import EARLIEST_MS, LATEST_MS, to_datetime, to_ms


def parse_time(text: str, zone: tzinfo, option: str) -> int:
    """An ISO 8601 time; in `zone` if it has no offset. A date alone is its midnight."""
    try:
        moment = datetime.fromisoformat(text.strip())
        time_ms = to_ms(moment if moment.tzinfo else moment.replace(tzinfo=zone))
    except (ValueError, OverflowError):
        raise UsageError(
            f"{option}: cannot read '{text}'. Write 2026-03-01, 2026-03-01T14:30 "
            "or 2026-03-01T14:30-07:00."
        ) from None
    if not EARLIEST_MS < time_ms < LATEST_MS:
        raise UsageError(f"{option}: the year of '{text}' is out of range.")
    if moment.tzinfo is None and time_ms != to_ms(moment.replace(tzinfo=zone, fold=1)):
        raise UsageError(
            f"{option}: the clocks in {zone} skip or repeat '{text}'. Add its offset, as in "
            f"{to_datetime(time_ms, zone).isoformat(timespec='minutes')}."
        )
    return time_ms


def parse_range(site: Site, start: str | None, end: str | None) -> tuple[int, int]:
    """`--from` and `--to` as (start, end]. A date alone is the whole of the site's day."""

    def bound(text: str, option: str, is_end: bool) -> int:
        if not re.fullmatch(r"\d{4}-\d\d-\d\d", text.strip()):
            return parse_time(text, site.zone, option)
        parse_time(f"{text.strip()}T12:00Z", site.zone, option)
        day = date.fromisoformat(text.strip())
        return site.calendar.end_ms(day) if is_end else site.calendar.start_ms(day)

    start_ms = EARLIEST_MS if start is None else bound(start, "--from", False)
    end_ms = LATEST_MS if end is None else bound(end, "--to", True)
    if end_ms <= start_ms:
        raise UsageError(f"--to {end} is not after --from {start}.")
    return start_ms, end_ms
