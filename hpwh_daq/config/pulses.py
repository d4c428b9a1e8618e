"""What one pulse is worth, for a counter on a Modbus module or on a GPIO line."""

from typing import Self

from pydantic import model_validator

from hpwh_daq.config.channel import ChannelSection
from hpwh_daq.config.section import KeyProblem
from hpwh_daq.config.units import Unit, parse_unit, split_quantity
from hpwh_daq.series import Kind


class PulseSection(ChannelSection):
    per_pulse: str | None = None  # "0.025 L"
    k_factor: str | None = None  # "151.4 /gal"

    @model_validator(mode="after")
    def _readable(self) -> Self:
        if self.per_pulse and self.k_factor:
            raise KeyProblem("k_factor", "says the same as per_pulse; keep one")
        self.pulse_size()
        return self

    def pulse_size(self) -> tuple[float, Unit] | None:
        """The amount of one pulse, and its unit."""
        key = "per_pulse" if self.per_pulse is not None else "k_factor"
        example = '"0.025 L"' if self.per_pulse is not None else '"151.4 /gal"'
        try:
            if self.per_pulse is not None:
                size, unit = split_quantity(self.per_pulse)
            elif self.k_factor is not None:
                pulses, per = self.k_factor.split("/")
                size, unit = 1 / split_quantity(pulses)[0], parse_unit(per)
            else:
                return None
        except (ValueError, ZeroDivisionError):
            size, unit = 0, None
        if unit is None or unit.kind is not Kind.AMOUNT or not 1e-12 < size < 1e12:
            raise KeyProblem(key, f"write a volume or an energy above zero, as in {example}")
        return size, unit
