"""Ranges of time whose readings have changed, kept for each consumer until it has caught up.

A consumer claims its ranges, does its work, and then calls `done`. Changes made meanwhile go into
new ranges, and after a crash the claimed ones are still there.
"""

from sqlalchemy import Connection, Integer, bindparam, delete, false, func, insert, select, update

from hpwh_daq.store.schema import consumers, pending
from hpwh_daq.times import EARLIEST_MS, LATEST_MS, merge_ranges

REVIEW = "review"
RESULTS = "results"

_START, _END = bindparam("from_ms", type_=Integer), bindparam("to_ms", type_=Integer)
_TOUCHING = (pending.c.claimed == false(), pending.c.start_ms <= _END, pending.c.end_ms >= _START)
_EXTEND = (
    update(pending)
    .where(*_TOUCHING)
    .values(start_ms=func.min(pending.c.start_ms, _START), end_ms=func.max(pending.c.end_ms, _END))
)
_ADD = insert(pending).from_select(
    ["consumer", "start_ms", "end_ms", "claimed"],
    select(consumers.c.name, _START, _END, false()).where(
        consumers.c.name.not_in(select(pending.c.consumer).where(*_TOUCHING))
    ),
)


def mark(db: Connection, start_ms: int, end_ms: int) -> None:
    """Tell every consumer that the readings in (start, end] have changed."""
    for statement in (_EXTEND, _ADD):
        db.execute(statement, {"from_ms": start_ms, "to_ms": end_ms})


def ask(
    db: Connection, consumer: str, start_ms: int = EARLIEST_MS, end_ms: int = LATEST_MS
) -> None:
    """Give one consumer a range to do again, and keep it told of changes from now on."""
    db.execute(insert(consumers).prefix_with("OR IGNORE").values(name=consumer))
    db.execute(
        insert(pending).values(consumer=consumer, start_ms=start_ms, end_ms=end_ms, claimed=False)
    )


def waiting(db: Connection, consumer: str) -> list[tuple[int, int]]:
    query = select(pending.c.start_ms, pending.c.end_ms).where(pending.c.consumer == consumer)
    return merge_ranges((start_ms, end_ms) for start_ms, end_ms in db.execute(query))


def claim(db: Connection, consumer: str) -> list[tuple[int, int]]:
    db.execute(update(pending).where(pending.c.consumer == consumer).values(claimed=True))
    return waiting(db, consumer)


def done(db: Connection, consumer: str, until_ms: int = LATEST_MS) -> None:
    """The claimed ranges are dealt with as far as `until_ms`."""
    claimed = (pending.c.consumer == consumer, pending.c.claimed)
    db.execute(delete(pending).where(*claimed, pending.c.end_ms <= until_ms))
    db.execute(
        update(pending).where(*claimed, pending.c.start_ms < until_ms).values(start_ms=until_ms)
    )
