"""The tables as they are today. A change here needs a migration beside it."""

from typing import Any

from sqlalchemy import (
    REAL,
    Boolean,
    Column,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)
from sqlalchemy.types import TypeEngine

REVISION = "0001"

metadata = MetaData()


def _required(kind: type[TypeEngine[Any]], names: str) -> list[Column[Any]]:
    return [Column(name, kind, nullable=False) for name in names.split()]


def _optional(kind: type[TypeEngine[Any]], names: str) -> list[Column[Any]]:
    return [Column(name, kind) for name in names.split()]


def _key(name: str = "id", kind: type[TypeEngine[Any]] = Integer) -> Column[Any]:
    return Column(name, kind, primary_key=True)


channels = Table(
    "channels",
    metadata,
    _key(),
    Column("name", Text, nullable=False, unique=True),
    *_required(Text, "unit"),
    *_optional(Text, "role"),
)

# Every reading, uncalibrated. It lands in `recent`, one row a commit, and moves to `chunks`.
recent = Table(
    "recent",
    metadata,
    _key(),
    *_required(Integer, "start_ms last_ms count"),
    *_required(LargeBinary, "data"),
)
chunks = Table(
    "chunks",
    metadata,
    _key(),
    *_required(Integer, "channel_id start_ms last_ms count"),
    *_required(LargeBinary, "data"),
    Index("chunks_by_time", "channel_id", "last_ms", "start_ms", "count"),
)

# Time leads the key so that a commit touches one page and not one for each channel.
minutes = Table(
    "minutes",
    metadata,
    _key("time_s"),
    _key("channel_id"),
    *_optional(REAL, "raw"),
    *_required(Integer, "flags"),
    sqlite_with_rowid=False,
)
hours = Table(
    "hours",
    metadata,
    _key("time_s"),
    _key("channel_id"),
    *_required(REAL, "raw_mean raw_min raw_max"),
    *_required(Integer, "minutes"),
    sqlite_with_rowid=False,
)

calibrations = Table(
    "calibrations",
    metadata,
    _key(),
    *_required(Integer, "channel_id start_ms made_ms"),
    *_required(REAL, "gain offset"),
    *_required(Text, "note"),
    *_optional(REAL, "accuracy_absolute accuracy_relative"),
    *_optional(Integer, "matched_channel_id reverted_ms"),
    Index("calibrations_by_time", "channel_id", "start_ms"),
)

notes = Table("notes", metadata, _key(), *_required(Integer, "time_ms"), *_required(Text, "text"))
events = Table(
    "events", metadata, _key(), *_required(Integer, "time_ms"), *_required(Text, "source message")
)
state = Table("state", metadata, _key("key", Text), *_required(Text, "json"))

consumers = Table("consumers", metadata, _key("name", Text))
pending = Table(
    "pending",
    metadata,
    _key(),
    *_required(Text, "consumer"),
    *_required(Integer, "start_ms end_ms"),
    *_required(Boolean, "claimed"),
)

imports = Table(
    "imports",
    metadata,
    _key(),
    *_required(Integer, "made_ms rows"),
    *_required(Text, "file device"),
    *_optional(Integer, "start_ms end_ms undone_ms"),
)
import_parts = Table(
    "import_parts",
    metadata,
    _key(),
    *_required(Integer, "import_id channel_id"),
    *_required(LargeBinary, "written replaced"),
    Index("import_parts_by_import", "import_id"),
)

settings = Table("settings", metadata, _key(), Column("json", Text, nullable=False, unique=True))
days = Table(
    "days",
    metadata,
    _key("day", Text),
    *_required(Integer, "start_ms end_ms settings_id"),
    *_required(Text, "status"),
    *_required(Boolean, "running"),
    *_required(REAL, "coverage"),
    *_optional(Text, "reason note"),
    *_optional(REAL, "estimated_share volume_l q_draws_kj w_input_kj cop cop_uncertainty"),
    *_optional(REAL, "q_net_space_kj q_net_space_uncertainty_kj t_in_c t_out_c"),
    *_optional(REAL, "ua_kj_per_h_k ua_uncertainty_kj_per_h_k"),
)
standby_periods = Table(
    "standby_periods",
    metadata,
    _key("start_ms"),
    *_required(Integer, "end_ms settings_id tank_sensors"),
    *_required(Text, "day ended_by"),
    *_required(Boolean, "accepted running"),
    *_optional(Text, "reason note"),
    *_optional(REAL, "ua_kj_per_h_k ua_uncertainty_kj_per_h_k"),
    *_optional(REAL, "tank_start_c tank_end_c tank_mean_c ambient_c"),
)
