"""The calibration history. Readings are stored raw, so a calibration never rewrites one."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass

import numpy as np
from sqlalchemy import Connection, insert, select, update

from hpwh_daq.errors import UsageError
from hpwh_daq.series import Floats, Series
from hpwh_daq.store import pending
from hpwh_daq.store.schema import calibrations

_ALL = select(calibrations).order_by(calibrations.c.id)


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """value = gain × raw + offset, for readings stamped after `start_ms`."""

    id: int | None = None
    channel_id: int
    start_ms: int
    made_ms: int
    gain: float = 1.0
    offset: float = 0.0
    note: str = ""
    # Replaces the data sheet's accuracy. With a matched channel it is that of their difference.
    accuracy_absolute: float | None = None
    accuracy_relative: float | None = None
    matched_channel_id: int | None = None
    reverted_ms: int | None = None


def add_calibration(db: Connection, calibration: Calibration) -> int:
    _outdate(db, calibration)
    added = insert(calibrations).values(asdict(calibration)).returning(calibrations.c.id)
    return int(db.execute(added).scalar_one())


def revert_calibration(db: Connection, calibration_id: int, now_ms: int) -> Calibration:
    """Take a calibration out of force, as if it had never been made. It stays in the history."""
    found = next((c for c in read_calibrations(db) if c.id == calibration_id), None)
    if found is None:
        raise UsageError(
            f"There is no calibration {calibration_id}; see `hpwh-daq calibrate list`."
        )
    if found.reverted_ms is not None:
        raise UsageError(f"Calibration {calibration_id} has been reverted already.")
    db.execute(update(calibrations).where(calibrations.c.id == found.id).values(reverted_ms=now_ms))
    _outdate(db, found)
    return found


def _outdate(db: Connection, calibration: Calibration) -> None:
    for consumer in (pending.REVIEW, pending.RESULTS):
        pending.ask(db, consumer, calibration.start_ms)


def read_calibrations(db: Connection) -> list[Calibration]:
    """The whole history, in the order in which it was entered."""
    return [Calibration(**row) for row in db.execute(_ALL).mappings()]


class Calibrations:
    """Those in force. Each holds from its start until the next one's start."""

    def __init__(self, history: Iterable[Calibration]) -> None:
        self._by_channel: dict[int, list[Calibration]] = {}
        for calibration in sorted(history, key=lambda c: (c.start_ms, c.id)):
            if calibration.reverted_ms is None:
                self._by_channel.setdefault(calibration.channel_id, []).append(calibration)

    def of(self, channel_id: int) -> list[Calibration]:
        return self._by_channel.get(channel_id, [])

    def at(self, channel_id: int, time_ms: int) -> Calibration | None:
        """The one that applies to a reading with this stamp."""
        return next((c for c in reversed(self.of(channel_id)) if c.start_ms < time_ms), None)

    def apply(self, channel_id: int, raw: Series) -> Series:
        if not self.of(channel_id):
            return raw
        gain, offset = self._factors(channel_id, raw)
        return raw.with_values(raw.value * gain + offset)

    def remove(self, channel_id: int, calibrated: Series) -> Series:
        gain, offset = self._factors(channel_id, calibrated)
        return calibrated.with_values(((calibrated.value - offset) / gain).round(9))

    def _factors(self, channel_id: int, series: Series) -> tuple[Floats, Floats]:
        chain = self.of(channel_id)
        which = np.searchsorted([c.start_ms for c in chain], series.time_ms)
        gain = np.array([1.0, *(c.gain for c in chain)])
        return gain[which], np.array([0.0, *(c.offset for c in chain)])[which]
