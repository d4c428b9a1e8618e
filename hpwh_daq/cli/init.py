"""`init`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer
from tzlocal import get_localzone_name

from hpwh_daq.cli.file_options import (
    DecimalOption,
    SheetOption,
    TimeColumnOption,
    parse_zone_option,
)
from hpwh_daq.cli.output import say
from hpwh_daq.config.load import examples_folder, parse_site
from hpwh_daq.errors import Failure, UsageError, suggest
from hpwh_daq.files.draft import draft_site
from hpwh_daq.files.inspection import inspect_file
from hpwh_daq.files.scan import Hints


def init(
    config: Annotated[
        Path | None,
        typer.Option(
            "--config", "-c", help="Where to write; else $HPWH_DAQ_CONFIG or ./site.toml."
        ),
    ] = None,
    example: Annotated[
        str, typer.Option(help="Such as all-modbus, direct-to-pi, protocol.")
    ] = "minimal",
    source: Annotated[
        Path | None, typer.Option("--from", metavar="FILE", help="Draft it from a data file.")
    ] = None,
    tank_volume: Annotated[str | None, typer.Option(help='With --from: such as "170 L".')] = None,
    timezone: Annotated[str | None, typer.Option(help="With --from; else this computer's.")] = None,
    force: Annotated[bool, typer.Option("--force", help="Overwrite an existing file.")] = False,
    decimal: DecimalOption = None,
    time_column: TimeColumnOption = None,
    sheet: SheetOption = None,
) -> None:
    """Write a commented site file: an example, or a draft that fits a data file."""
    path = config or Path(os.environ.get("HPWH_DAQ_CONFIG") or "site.toml")
    if path.exists() and not force:
        raise Failure(f"{path} exists already. Name another with --config, or pass --force.")
    at = f" --config {shlex.quote(str(path))}" if config else ""
    if source is None:
        examples = {file.stem: file for file in sorted(examples_folder().glob("*.toml"))}
        if example not in examples:
            raise UsageError(f"--example: there is no '{example}'; {suggest(example, examples)}")
        if tank_volume or timezone:
            raise UsageError(
                "--tank-volume and --timezone go with --from. Edit the example instead."
            )
        text = examples[example].read_text(encoding="utf-8")
        advice = f"Edit it, then run `hpwh-daq check{at}`. With --simulate that needs no hardware."
    else:
        parse_zone_option(timezone)
        contents = inspect_file(source, Hints(None, decimal, time_column, sheet))
        text = draft_site(contents, source.stem, timezone or _own_zone(), tank_volume)
        parse_site(text, path)
        command = " ".join([f"hpwh-daq import {shlex.quote(str(source))}{at}", *contents.needs])
        advice = f"Check the lines marked as guesses, then run:\n  {command}"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text, encoding="utf-8")
    say(f"Wrote {path}. {advice}")


def _own_zone() -> str:
    try:
        return get_localzone_name() or "UTC"
    except (LookupError, ValueError, OSError):
        return "UTC"
