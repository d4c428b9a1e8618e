"""`note`."""

from typing import Annotated

import typer

from hpwh_daq.cli.options import (
    ConfigOption,
    Format,
    FormatOption,
    FromOption,
    ToOption,
    now_ms,
    open_site,
    open_store,
    parse_range,
    parse_time,
)
from hpwh_daq.cli.output import say, show
from hpwh_daq.errors import UsageError
from hpwh_daq.store.journal import add_note, read_notes
from hpwh_daq.times import iso

note = typer.Typer(help="Dated notes on the site, such as a cleaned filter. Reports show them.")


@note.command()
def add(
    text: str,
    config: ConfigOption = None,
    at: Annotated[
        str | None, typer.Option(metavar="TIME", help="When it happened; else now.")
    ] = None,
) -> None:
    """Record an event."""
    site = open_site(config)
    if not text.strip():
        raise UsageError("The note is empty. Say what happened, in quotes.")
    time_ms = now_ms() // 1000 * 1000 if at is None else parse_time(at, site.zone, "--at")
    with open_store(site, "create") as store, store.write() as db:
        add_note(db, time_ms, text.encode(errors="replace").decode())
    say(f"Noted for {iso(time_ms, site.zone)}.")


@note.command("list")
def list_(
    config: ConfigOption = None,
    start: FromOption = None,
    end: ToOption = None,
    format: FormatOption = Format.table,
) -> None:
    """The notes, oldest first."""
    site = open_site(config)
    with open_store(site, "read") as store, store.read() as db:
        notes = read_notes(db, *parse_range(site, start, end))
    rows = [{"id": n.id, "time": iso(n.time_ms, site.zone), "text": n.text} for n in notes]
    show(rows, format, columns=("id", "time", "text"))
