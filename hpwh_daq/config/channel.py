"""A `[channels.NAME]` section as written, and the channel that the rest of the program sees."""

from dataclasses import dataclass
from typing import Annotated, Literal

from pydantic import Field, field_validator

from hpwh_daq.config.roles import ROLES, Accuracy, parse_accuracy
from hpwh_daq.config.section import KeyProblem, Seconds, Section
from hpwh_daq.config.units import RATE_OF, Unit, kind_of, parse_quantity, parse_unit
from hpwh_daq.errors import suggest
from hpwh_daq.series import Kind
from hpwh_drivers.contract import Counter, Point

Sensor = Literal["type_t", "type_k", "pt100", "pt1000"]
_SIGNAL_UNITS = {"type_t": "mV", "type_k": "mV", "pt100": "ohm", "pt1000": "ohm"}
# Bounds on a counter that has no role and no valid_range of its own.
_COUNTER_RATES = {"Wh": (-1e6, 1e6), "L": (-1e4, 1e4)}


class ChannelSection(Section):
    """The keys that any channel may have. A driver's subclass adds its own."""

    device: str
    point: str | None = None
    unit: str | None = None
    role: str | None = None
    cumulative: bool = False  # the device gives a running total, which the driver cannot know
    sensor: Sensor | None = None
    cold_junction: str | None = None
    accuracy: str | None = None
    valid_range: tuple[str | float, str | float] | None = None
    stuck_after: Annotated[Seconds, Field(ge=60, le=86_400)] | None = None
    renamed_from: str | None = None

    @field_validator("role")
    @classmethod
    def _known_role(cls, role: str) -> str:
        if role not in ROLES:
            raise ValueError(f"unknown role '{role}'; {suggest(role, ROLES)}")
        return role

    @field_validator("unit")
    @classmethod
    def _known_unit(cls, unit: str) -> str:
        return parse_unit(unit).name

    @field_validator("stuck_after", mode="before")
    @classmethod
    def _never(cls, text: object) -> object:
        return None if text == "never" else text


@dataclass(frozen=True)
class Channel:
    name: str
    device: str
    point: str  # the key of its value in the driver's scans, or its column's heading
    source_unit: Unit  # as the device gives it
    unit: str  # as it is stored
    role: str | None
    counter: Counter | None
    accuracy: Accuracy
    valid_range: tuple[float, float] | None  # for an amount, the range of its rate
    spike: float | None
    stuck_after_s: float | None
    section: ChannelSection

    @property
    def kind(self) -> Kind:
        return kind_of(self.unit)


def resolve(name: str, section: ChannelSection, point: Point) -> Channel:
    """Combine what the site file says with what the driver knows. Raises KeyProblem."""
    source_unit = _source_unit(section, point)
    unit = _stored_unit(section, source_unit)
    role = ROLES[section.role] if section.role else None
    if role and unit not in role.units:
        raise KeyProblem(
            "role",
            f"'{section.role}' needs a unit like {' or '.join(role.units)}, "
            f"but the channel is in {source_unit.name}",
        )
    counter = point.counter or (Counter() if section.cumulative else None)
    if counter and kind_of(unit) is not Kind.AMOUNT:
        raise KeyProblem("unit", f"a counter needs an amount such as L or Wh, not {unit}")

    accuracy = role.accuracy if role else Accuracy()
    if section.accuracy is not None:
        try:
            accuracy = parse_accuracy(section.accuracy, unit)
        except ValueError as error:
            raise KeyProblem("accuracy", str(error)) from error

    valid_range = role.valid_range if role else _COUNTER_RATES.get(unit) if counter else None
    if section.valid_range is not None:
        valid_range = _valid_range(section.valid_range, RATE_OF.get(unit, unit))

    stuck_after_s = 3 * 3600.0 if role and role.spike and kind_of(unit) is Kind.LEVEL else None
    if "stuck_after" in section.model_fields_set:
        stuck_after_s = section.stuck_after
    return Channel(
        name=name,
        device=section.device,
        point=point.name,
        source_unit=source_unit,
        unit=unit,
        role=section.role,
        counter=counter,
        accuracy=accuracy,
        valid_range=valid_range,
        spike=role.spike if role else None,
        stuck_after_s=stuck_after_s,
        section=section,
    )


def _source_unit(section: ChannelSection, point: Point) -> Unit:
    if point.unit is None:
        if section.unit is None:
            raise KeyProblem("unit", 'missing; say what the device gives, such as unit = "degC"')
        return parse_unit(section.unit)
    known = parse_unit(point.unit)
    # The driver's own unit decides: "Wh" on a point that comes in kWh must not rescale it.
    if section.unit is not None and parse_unit(section.unit).stored != known.stored:
        raise KeyProblem("unit", f"'{point.name}' comes in {known.name}; leave `unit` out")
    return known


def _stored_unit(section: ChannelSection, source_unit: Unit) -> str:
    is_thermocouple = section.sensor in ("type_t", "type_k")
    if is_thermocouple and section.cold_junction is None:
        raise KeyProblem("cold_junction", "missing; name the channel that measures the terminals")
    if section.cold_junction is not None and not is_thermocouple:
        raise KeyProblem("cold_junction", 'only goes with sensor = "type_t" or "type_k"')
    if section.sensor is None:
        return source_unit.stored
    needed = _SIGNAL_UNITS[section.sensor]
    if source_unit.stored != needed and (source_unit.stored, needed) != ("V", "mV"):
        raise KeyProblem("sensor", f"converts {needed}, but the channel is in {source_unit.name}")
    return "degC"


def _valid_range(limits: tuple[str | float, str | float], unit: str) -> tuple[float, float]:
    try:
        low, high = (x if isinstance(x, float) else parse_quantity(x, unit) for x in limits)
    except ValueError as error:
        raise KeyProblem("valid_range", str(error)) from error
    if low >= high:
        raise KeyProblem("valid_range", "give the lower limit first")
    return low, high
