"""Options that mean the same in every command, and opening what they name."""

import re
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, datetime, tzinfo
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from hpwh_daq.config.load import find_site, load_site
from hpwh_daq.config.site import Site
from hpwh_daq.config.units import parse_quantity
from hpwh_daq.errors import UsageError
from hpwh_daq.times import EARLIEST_MS, LATEST_MS, to_datetime, to_ms

if TYPE_CHECKING:
    from hpwh_daq.store.database import Mode, Store


class Format(StrEnum):
    table = "table"
    csv = "csv"
    json = "json"


class Units(StrEnum):
    si = "si"
    us = "us"


ConfigOption = Annotated[
    Path | None,
    typer.Option(
        "--config",
        "-c",
        metavar="SITE.toml",
        help="The site file; else $HPWH_DAQ_CONFIG, ./site.toml, /etc/hpwh-daq/site.toml.",
    ),
]
FormatOption = Annotated[Format, typer.Option("--format", help="How to print the result.")]
UnitsOption = Annotated[Units, typer.Option("--units", help="SI or US customary units.")]
FromOption = Annotated[
    str | None,
    typer.Option(
        "--from", metavar="TIME", help="First day (2026-03-01) or time (2026-03-01T14:30)."
    ),
]
ToOption = Annotated[
    str | None, typer.Option("--to", metavar="TIME", help="Last day, included, or time.")
]


def now_ms() -> int:
    return time.time_ns() // 1_000_000


def open_site(config: Path | None) -> Site:
    return load_site(find_site(config))


@contextmanager
def open_store(site: Site, mode: "Mode" = "update") -> Iterator["Store"]:
    """The site's database, with a word of warning if it is missing or holds simulated readings."""
    from hpwh_daq.cli.output import say
    from hpwh_daq.store.database import Store
    from hpwh_daq.store.origin import is_simulated

    with Store(site.database, mode) as store:
        with store.read() as db:
            if is_simulated(db):
                say("Note: these readings are simulated.")
        if not store.exists:
            say(f"There is no database at {site.database} yet: `run` or `import` makes it.")
        yield store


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


def parse_option(text: str, stored_unit: str, option: str, *, difference: bool = False) -> float:
    """A quantity with its unit, such as "30s" or "50 gal"."""
    try:
        return parse_quantity(text, stored_unit, difference=difference)
    except ValueError as error:
        raise UsageError(f"{option}: {error}") from None
