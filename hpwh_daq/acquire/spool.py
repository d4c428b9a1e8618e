"""A file for what a stopping daemon could not commit. The next start enters it."""

import base64
import json
import os
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any

from hpwh_daq.acquire.intake import Checkpoint, Entries
from hpwh_daq.config.site import Site
from hpwh_daq.store.journal import Event
from hpwh_daq.store.packing import pack, unpack

_RESERVE_BYTES = 10_000_000  # as much as the readings that wait may take in memory


def _places(database: Path) -> list[Path]:
    """Beside the database, and in the service's folder in memory, which outlasts a restart."""
    places = [database.with_name(f"{database.name}.unsaved")]
    if memory := os.environ.get("RUNTIME_DIRECTORY"):
        places.append(Path(memory, "unsaved"))  # the remedy may be a database of another name
    return places


def find_spool(database: Path) -> Path:
    """Of two, the one in memory is the later, and holds what the other does."""
    places = _places(database)
    return next(filter(os.path.exists, reversed(places)), places[0])


def drop_spool(database: Path) -> None:
    for path in _places(database):
        path.unlink(missing_ok=True)


def _reserve_path(path: Path) -> Path:
    return path.with_name(f".{path.name}.reserve")


def reserve_room(database: Path) -> None:
    """Set blocks aside, unwritten, so that the service can be stopped on a full disk."""
    reserve = _reserve_path(_places(database)[0])
    with suppress(OSError):
        if "STATE_DIRECTORY" not in os.environ or (
            reserve.exists() and reserve.stat().st_size >= _RESERVE_BYTES
        ):
            return
        if shutil.disk_usage(database.parent).free > 2 * _RESERVE_BYTES:
            with reserve.open("ab") as file:
                os.posix_fallocate(file.fileno(), 0, _RESERVE_BYTES)


def write_spool(
    database: Path, entries: Entries, checkpoint: Checkpoint, site: Site, simulated: bool
) -> Path:
    groups = [
        {name: base64.b64encode(pack(series)).decode() for name, series in group.items()}
        for group in entries.groups
    ]
    # "ledger" is the key in released spools, which an upgrade may find on the disk.
    data = {
        "groups": groups,
        "events": list(map(vars, entries.events)),
        "ledger": checkpoint.to_json(),
        "units": {name: channel.unit for name, channel in site.channels.items()},
        "simulated": simulated,
    }
    on_disk, *in_memory = _places(database)
    try:
        _write(on_disk, data)
    except OSError:
        if not in_memory:
            raise
        _write(in_memory[0], data)
        return in_memory[0]
    for older in in_memory:
        older.unlink(missing_ok=True)
    return on_disk


def _write(path: Path, data: dict[str, Any]) -> None:
    # Over the reserve: blocks that were freed first might go to another program, or only to root.
    partial = _reserve_path(path)
    partial.touch()
    with partial.open("r+", encoding="utf-8") as file:
        json.dump(data, file)
        file.truncate()
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)


def read_spool(path: Path, site: Site, simulated: bool) -> tuple[Entries, Checkpoint]:
    """Its readings go by the names that their channels have now."""
    data: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
    if data.get("simulated", simulated) != simulated:
        raise ValueError("simulated and real readings must not mix")
    names = {c.section.renamed_from: name for name, c in site.channels.items()}
    for name, unit in data.get("units", {}).items():
        if (channel := site.channels.get(names.get(name, name))) and channel.unit != unit:
            raise ValueError(f"it has {name} in {unit}")
    groups = [
        {names.get(name, name): unpack(base64.b64decode(text)) for name, text in group.items()}
        for group in data["groups"]
    ]
    events = [Event(**event) for event in data["events"]]
    return Entries(groups, events), Checkpoint.from_json(data["ledger"])
