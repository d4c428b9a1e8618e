"""The first format."""

from alembic import op

from hpwh_daq.store import first_format

revision = "0001"
down_revision = None


def upgrade() -> None:
    first_format.create(op.get_bind())
