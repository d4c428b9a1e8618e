"""The equations of NREL's field monitoring protocol (Sparn et al. 2013, NREL/TP-5500-57698).

Uncertainties are first-order, for each sensor and not for each sample: a sensor's error is the
same all day, so it neither averages away nor survives in a difference of its own readings.
"""

import math
from dataclasses import dataclass
from typing import Any

from uncertainties import ufloat

from hpwh_daq.analysis.sampling import Estimate
from hpwh_daq.config.units import Number

WATER_KJ_PER_L_K = 0.998 * 4.182
KJ_PER_WH = 3.6
USUAL_RISE_K = 35.0  # from the mains to hot water, where it is not measured
USUAL_KJ_PER_L = WATER_KJ_PER_L_K * USUAL_RISE_K


@dataclass(frozen=True)
class Errors:
    """How far a day's measurements may be off."""

    rise_k: float  # outlet less inlet
    volume_share: float
    electricity_share: float
    # What estimating across gaps adds.
    heat_gaps_kj: float = 0.0
    electricity_gaps_kj: float = 0.0


def heat_kj(volume_l: Number, rise_k: Number) -> Number:
    """The numerator of eq. 1, ρ c V ΔT, for one short step or an array of them."""
    return WATER_KJ_PER_L_K * volume_l * rise_k


def cop(volume_l: float, q_draws_kj: float, w_input_kj: float, errors: Errors) -> Estimate:
    """Eq. 1: COP = Q_draws / W_input, the heat drawn over all the heater's electricity."""
    heat, electricity = _measured(volume_l, q_draws_kj, w_input_kj, errors)
    return _estimate(heat / electricity)


def net_heat_kj(volume_l: float, q_draws_kj: float, w_input_kj: float, errors: Errors) -> Estimate:
    """Eq. 14: the room gains W_input − Q_draws, which is negative while a heat pump cools it."""
    heat, electricity = _measured(volume_l, q_draws_kj, w_input_kj, errors)
    return _estimate(electricity - heat)


def ua_kj_per_h_k(
    tank_volume_l: float,
    *,
    cooling_k: float,
    hours: float,
    tank_mean_c: float,
    ambient_c: float,
    tank_error_k: float,
    ambient_error_k: float,
) -> Estimate:
    """Eq. 2: UA = V ρ c (T_start − T_end) / (hours × (T_tank − T_ambient)).

    It is the tank's heat loss for each kelvin by which it is warmer than the room.
    """
    above_room_k = (
        tank_mean_c + _error(tank_error_k, "tank") - ambient_c - _error(ambient_error_k, "ambient")
    )
    return _estimate(heat_kj(tank_volume_l, cooling_k) / (hours * above_room_k))


def _measured(volume_l: float, heat: float, electricity: float, errors: Errors) -> tuple[Any, Any]:
    return (
        heat * (1 + _error(errors.volume_share, "volume"))
        + heat_kj(volume_l, _error(errors.rise_k, "temperature_rise"))
        + _error(errors.heat_gaps_kj, "gaps"),
        electricity * (1 + _error(errors.electricity_share, "electricity"))
        + _error(errors.electricity_gaps_kj, "gaps"),
    )


def _error(size: float, source: str) -> Any:
    # `uncertainties` warns of a variable whose deviation is zero.
    return ufloat(0, size, source) if size > 0 else 0.0


def _estimate(result: Any) -> Estimate:
    if isinstance(result, float):
        return Estimate(result, 0.0)
    parts = result.error_components()
    deviation, shares = math.hypot(*parts.values()), dict[str, float]()
    for variable, part in parts.items() if deviation > 0 else ():
        shares[variable.tag] = shares.get(variable.tag, 0.0) + (part / deviation) ** 2
    return Estimate(float(result.nominal_value), deviation, shares)
