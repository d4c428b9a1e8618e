"""`backup`, `restore` and `salvage`."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from hpwh_daq.cli.options import ConfigOption, Format, FormatOption, now_ms, open_site, open_store
from hpwh_daq.cli.output import say, show
from hpwh_daq.cli.rollup import update_results
from hpwh_daq.errors import Failure
from hpwh_daq.store import backup as copies
from hpwh_daq.store import recovery
from hpwh_daq.store import salvage as salvaging


def backup(
    config: ConfigOption = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A file or folder; else the site's backup folder."),
    ] = None,
) -> None:
    """Copy the database and verify the copy. The daemon may keep running."""
    site = open_site(config)
    target = output or copies.backup_folder(site)
    if output is None or output.is_dir():
        target /= copies.backup_name(site, now_ms())
    # A backup disk's folder is missing while that disk is not mounted.
    made = not target.parent.exists() and site.database.parent not in target.absolute().parents
    with open_store(site, "read") as store:
        if not store.exists:
            raise Failure("There is nothing to back up.")
        readings = copies.back_up(store, target)
    say(f"Copied and verified {readings:,} readings.")
    if made and target.stat().st_dev == site.database.stat().st_dev:
        say(
            f"Warning: {target.parent} was missing, and is now on the database's own disk. "
            "If it belongs on another, mount that and back up again."
        )
    print(target)


def restore(
    file: Annotated[Path, typer.Argument(help="A backup.")], config: ConfigOption = None
) -> None:
    """Put a backup in the database's place, with the daemon stopped. The old file is kept."""
    readings, aside = copies.restore(open_site(config), file, now_ms())
    say(f"Restored {readings:,} readings.")
    if aside:
        say(f"The old database is now {aside}.")
        say("To keep its later readings, pass it to `hpwh-daq salvage` before the next `run`.")


def salvage(
    file: Annotated[
        Path | None, typer.Argument(help="A database; else those that were set aside as damaged.")
    ] = None,
    config: ConfigOption = None,
    format: FormatOption = Format.table,
) -> None:
    """Copy what can be read from a damaged database into the present one."""
    site = open_site(config)
    with open_store(site, "create") as store:
        with store.read() as db:
            files = [file] if file else recovery.awaiting_salvage(db, site.database)
        if not files:
            raise Failure(f"No damaged database has been set aside beside {site.database}.")
        rows = [{"file": str(f)} | asdict(salvaging.salvage(site, store, f)) for f in files]
        update_results(site, store)
    show(rows, format)
