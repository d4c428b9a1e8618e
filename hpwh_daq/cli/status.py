"""`status`."""

from dataclasses import asdict
from typing import Annotated, Any

import typer

from hpwh_daq.cli.options import (
    ConfigOption,
    Format,
    FormatOption,
    Units,
    UnitsOption,
    now_ms,
    open_store,
)
from hpwh_daq.cli.output import printable, show, show_one
from hpwh_daq.config.last_good import find_site_or_its_place, former_database, with_usable_site
from hpwh_daq.config.site import Site
from hpwh_daq.errors import UsageError
from hpwh_daq.readings.health import Health, health_without_database, site_health
from hpwh_daq.store.database import StoreError
from hpwh_daq.store.journal import Event, read_events
from hpwh_daq.store.live import ask_daemon
from hpwh_daq.times import iso, span_text


def status(
    config: ConfigOption = None,
    events: Annotated[
        int, typer.Option(metavar="N", min=0, help="Also list the last N changes of state.")
    ] = 0,
    format: FormatOption = Format.table,
    units: UnitsOption = Units.si,
) -> None:
    """The last committed readings, and the devices, clock and disk. Exits 1 when unhealthy."""

    def look(site: Site, mistake: str | None) -> tuple[Site, Health, list[Event], bool]:
        if (former := former_database(site)) and (live := ask_daemon(former)):
            raise UsageError(
                live.site_file or "[site] database has changed, which takes a restart."
            )
        try:
            with open_store(site, "read") as store, store.read() as db:
                health = site_health(site, db, now_ms(), mistake)
                return site, health, read_events(db, newest=events), bool(mistake)
        except StoreError as error:
            return site, health_without_database(site, error, now_ms(), mistake), [], bool(mistake)

    site, health, newest, mistaken = with_usable_site(find_site_or_its_place(config), look)
    changes = [
        {"time": iso(event.time_ms, site.zone), "source": event.source, "message": event.message}
        for event in newest
    ]
    whole = health.in_units(units is Units.us)
    channels = whole["channels"]
    if format is Format.json:
        show_one({"site": site.name} | whole | {"events": changes}, format)
    elif format is Format.csv:
        show(channels, format)
    else:
        _print_tables(site.name, health, channels, changes)
    raise typer.Exit(UsageError.exit_status if mistaken else int(not health.healthy))


def _print_tables(
    name: str, health: Health, channels: list[dict[str, Any]], changes: list[dict[str, str]]
) -> None:
    print(f"{printable(name)}: {'healthy' if health.healthy else 'UNHEALTHY'}")
    for concern in health.concerns:
        label = "problem" if concern.serious else "note"
        print(printable(f"  {label}: {concern.subject}: {concern.message}"))
    for row in channels:
        row["age"] = None if row["age_s"] is None else span_text(max(row["age_s"], 0) * 1000)
        row["value"] = None if row["value"] is None else f"{row['value']:.5g}"
    tables: list[tuple[list[dict[str, Any]], str]] = [
        (channels, "channel value unit quality time age state"),
        (list(map(asdict, health.devices)), "device driver state missed_scans"),
        (changes, "time source message"),
    ]
    for rows, columns in tables:
        if rows:
            print()
            show(rows, Format.table, brief=columns.split())
    clock = {True: "synchronised", False: "not synchronised", None: "unknown"}
    print(f"\ndaemon    {'running' if health.daemon_running else 'not running'}")
    print(f"clock     {clock[health.clock_verified]}")
    print(f"disk      {health.disk_free_bytes / 1e6:,.0f} MB free")
    print(f"database  {health.database_bytes / 1e6:,.1f} MB")
