"""Time zones as people write them."""

import re
from datetime import timedelta, timezone, tzinfo
from typing import Annotated
from zoneinfo import ZoneInfo, available_timezones

from pydantic import AfterValidator

from hpwh_daq.errors import suggest


def parse_zone(text: str) -> tzinfo:
    """A zone name such as "America/Denver", or a fixed offset such as "-07:00"."""
    if match := re.fullmatch(r"(?:UTC)?([-+])([01]?\d)(?::?([0-5]\d))?", text.strip()):
        offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
        return timezone(-offset if match[1] == "-" else offset)
    try:
        return ZoneInfo(text.strip())
    except (KeyError, ValueError, OSError):
        hint = suggest(text, sorted(available_timezones()))
        if not hint.endswith("?"):
            hint = 'use a name such as "America/Denver" or an offset such as "-07:00"'
        raise ValueError(f"unknown time zone '{text}'; {hint}") from None


def _known(text: str) -> str:
    parse_zone(text)
    return text


ZoneName = Annotated[str, AfterValidator(_known)]
