"""Stored days and standby periods, each with the settings that it was worked out under."""

from collections.abc import Sequence
from typing import Any

from sqlalchemy import Connection, delete, insert, select

from hpwh_daq.store.schema import days, settings, standby_periods
from hpwh_daq.times import EARLIEST_MS, LATEST_MS


def replace_results(
    db: Connection,
    start_ms: int,
    end_ms: int,
    settings_json: str,
    new_days: Sequence[dict[str, Any]] = (),
    new_periods: Sequence[dict[str, Any]] = (),
) -> None:
    """Put these in place of the days and periods that begin in [start, end)."""
    db.execute(insert(settings).prefix_with("OR IGNORE").values(json=settings_json))
    settings_id = db.scalar(select(settings.c.id).where(settings.c.json == settings_json))
    for table, rows in ((days, new_days), (standby_periods, new_periods)):
        db.execute(delete(table).where(table.c.start_ms >= start_ms, table.c.start_ms < end_ms))
        if rows:
            # A day that was stored under another day_start begins elsewhere, but has this name.
            replacing = insert(table).prefix_with("OR REPLACE")
            db.execute(replacing, [row | {"settings_id": settings_id} for row in rows])


def read_days(
    db: Connection, start_ms: int = EARLIEST_MS, end_ms: int = LATEST_MS
) -> list[dict[str, Any]]:
    """The days that the range touches, in order."""
    query = select(days).where(days.c.end_ms > start_ms, days.c.start_ms < end_ms)
    return [dict(row) for row in db.execute(query.order_by(days.c.day)).mappings()]


def read_periods(
    db: Connection, start_ms: int = EARLIEST_MS, end_ms: int = LATEST_MS
) -> list[dict[str, Any]]:
    """The standby periods that begin in the range, in order."""
    begins = standby_periods.c.start_ms
    query = select(standby_periods).where(begins >= start_ms, begins < end_ms).order_by(begins)
    return [dict(row) for row in db.execute(query).mappings()]


def outdated_by_time(db: Connection, now_ms: int, running_for_ms: int) -> list[tuple[int, int]]:
    """The ranges of results that are marked as running and have ended since."""
    found = [
        db.execute(select(t.c.start_ms, t.c.end_ms).where(t.c.running, t.c.end_ms <= ended_ms))
        for t, ended_ms in ((days, now_ms), (standby_periods, now_ms - running_for_ms))
    ]
    return [(start_ms, end_ms) for rows in found for start_ms, end_ms in rows]
