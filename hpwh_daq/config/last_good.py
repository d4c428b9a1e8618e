"""The last site file that the daemon logged with, for when the present one has a mistake.

A broken file cannot say where its database is, so the copy is kept where it can be found without
that: beside the site file, and in the service's own folder, as it may not write to /etc.
"""

import os
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from hpwh_daq.config.load import SEARCH_PATH, find_site, load_site, parse_site
from hpwh_daq.config.site import Site
from hpwh_daq.errors import Failure, UsageError

T = TypeVar("T")

_SERVICE_FOLDER = "/var/lib/hpwh-daq"  # for commands, to which systemd does not name it


def _copies(path: Path, service_folder: str = "") -> list[Path]:
    real = path.parent.resolve() / path.name  # the same when a link takes the file's place
    name = f".{real.name}.{zlib.crc32(os.fsencode(real)):08x}.last-good"
    service_folder = os.environ.get("STATE_DIRECTORY", service_folder).partition(":")[0]
    return [Path(folder, name) for folder in (service_folder, real.parent) if folder]


def remember(site: Site) -> bool:
    """Keep the site's text. Returns False if that could be done nowhere."""
    kept, data = False, site.text.encode()
    for copy in _copies(site.path):
        partial = copy.with_name(f"{copy.name}.partial")
        try:
            if not (copy.exists() and copy.read_bytes() == data):
                # No more readable than the original, whose webhook may be a secret.
                partial.touch(site.path.stat().st_mode & 0o666 | 0o600)
                with partial.open("wb") as file:
                    file.write(data)
                    file.flush()
                    os.fsync(file.fileno())
                partial.replace(copy)
            kept = True
        except OSError:
            with suppress(OSError):
                partial.unlink()
    return kept


def recall(path: Path) -> Site | None:
    for copy in _copies(path, _SERVICE_FOLDER):
        with suppress(OSError, UnicodeDecodeError, Failure):
            return parse_site(copy.read_text(encoding="utf-8"), path)
    return None


def find_site_or_its_place(given: Path | None) -> Path:
    """As `find_site`, or else where the service's site file was until it was deleted."""
    try:
        return find_site(given)
    except UsageError:
        if recall(SEARCH_PATH[-1]) is None:
            raise
        return SEARCH_PATH[-1]


def former_database(site: Site) -> Path | None:
    """Where the daemon last logged to, if that is still there and the site now names another."""
    last = recall(site.path)
    if last and os.path.realpath(last.database) != os.path.realpath(site.database):
        return last.database if os.access(last.database, os.F_OK) else None
    return None


def with_usable_site(path: Path, use: Callable[[Site, str | None], T]) -> T:
    """Call `use` with the site file; if that fails, with the last good one and the mistake."""
    site = None
    try:
        site = load_site(path)
        return use(site, None)
    except Failure as mistake:
        last = recall(path)
        if last is None or (site and site.text == last.text):
            raise
        try:
            return use(last, str(mistake))
        except Failure:
            raise mistake from None
