"""The options with which `import`, `inspect` and `init --from` settle what a file leaves open."""

from datetime import tzinfo
from typing import Annotated, Literal

import typer

from hpwh_daq.config.zones import parse_zone
from hpwh_daq.errors import UsageError

_PANEL = "If the file leaves it open"

DateOrderOption = Annotated[
    Literal["dmy", "mdy", "ymd"] | None,
    typer.Option(help="Day, month or year first.", rich_help_panel=_PANEL),
]
DecimalOption = Annotated[
    Literal["point", "comma"] | None, typer.Option(help="The decimal mark.", rich_help_panel=_PANEL)
]
TimeColumnOption = Annotated[
    str | None, typer.Option(help="The heading of the stamps.", rich_help_panel=_PANEL)
]
SheetOption = Annotated[str | None, typer.Option(help="Of a workbook.", rich_help_panel=_PANEL)]


def parse_zone_option(text: str | None) -> tzinfo | None:
    try:
        return None if text is None else parse_zone(text)
    except ValueError as error:
        raise UsageError(f"--timezone: {error}") from None
