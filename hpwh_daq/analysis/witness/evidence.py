"""What one day's tank says of the meters. One day is too little to accuse them: see `verdict`."""

import math
from dataclasses import dataclass

import numpy as np

from hpwh_daq.analysis.frame import after
from hpwh_daq.analysis.protocol import KJ_PER_WH, WATER_KJ_PER_L_K
from hpwh_daq.analysis.small import known_mean, known_or, known_sum, number_or
from hpwh_daq.analysis.witness.tank import Tank, blur, is_resolved, typical_ua_kj_per_h_k
from hpwh_daq.series import Floats, Ints

_STEP_MIN = 15
_LONGEST_ROW_MIN = 5  # longer rows blur a draw into the heating that follows it
_SMALLEST_DRAW_L = 2.0
_LEAST_REST_H = 2.0
_MOST_HEAT_ERROR = 0.15
HIGHEST_UA_FACTOR = 2.5  # times the typical; a gas heater's tank, with its flue, has about that
_LARGE_TANK_L = 300.0
_MOST_LEAD_K = 50.0  # of a tank over its room, or over the mains
_LEAST_ELEMENT_KJ = 1000.0  # four minutes of 4.5 kW; the minutes at its ends are partial
_LEAST_HEATING_KJ = 1800.0  # in a day; with less, the day is mostly the tank's own coasting


@dataclass(frozen=True)
class Evidence:
    """NaN for what the day does not show."""

    thickest: float = math.nan  # as in `Tank`
    # Metered heat over the heat that the tank lost in draws, and its standard error as a share.
    heat_ratio: float = math.nan
    heat_error: float = math.nan
    # The heat that the tank gained from an element for each metered kJ: the least and the most.
    element_least: float = math.nan
    element_most: float = math.nan
    element_error: float = math.nan  # the standard error of either
    # The same from the minutes without a draw, which owes nothing to the flow meter.
    alone_least: float = math.nan
    alone_most: float = math.nan
    # The day's heat over its electricity, and over the most that this electricity could give.
    cop: float = math.nan
    of_best: float = math.nan
    most_cop: float = math.nan  # if the tank was not watched: had it lost and stored all it could
    # The loss at rest in kJ/(h K): of the whole tank, and as its hottest sensor has it.
    ua: float = math.nan
    top_ua: float = math.nan
    typical_ua: float = math.nan
    lead_k: float = math.nan  # of the tank over the room
    burst_kj: float = math.nan  # lost at rest, in spells of fast cooling
    outlet_below_k: float = math.nan  # how far the hot water is below the tank's top

    @property
    def heat_is_vague(self) -> bool:
        return not self.heat_error <= _MOST_HEAT_ERROR


def measure(tank: Tank, q_draws_kj: float, w_input_kj: float, step_l: float) -> Evidence:
    """Fit the tank's gain in kJ to a day's metered heat and electricity, and find its loss.

    `step_l` is the step of the water meter. The method is our own: see docs/witness.md.
    """
    found = {"thickest": tank.thickest, "typical_ua": typical_ua_kj_per_h_k(tank.volume_l)}
    if tank.row_min <= _LONGEST_ROW_MIN and not math.isnan(tank.volume_l):
        found |= _meters(tank)
        # The draws that a coarse meter holds back would pass for the tank's loss.
        found |= _rest(tank) if step_l <= _SMALLEST_DRAW_L else {}
    ua = max(found["typical_ua"], found.get("ua", 0.0))
    return Evidence(**found, **_bounds(tank, q_draws_kj, w_input_kj, ua))


def best_cop(air_c: float, tank_c: float) -> float:
    """More than any heater gives over a day: 6 exp(0.025 (air − 20) + 0.015 max(45 − tank, 0)).

    The best sold recover at about 5 in air at 20 °C. COP follows the air by 2 to 3 % a kelvin, and
    the water by 1.5 % (Tran et al. 2016).
    """
    return 6.0 * math.exp(0.025 * (air_c - 20) + 0.015 * max(45 - tank_c, 0))


def _bounds(tank: Tank, q_draws_kj: float, w_input_kj: float, ua: float) -> dict[str, float]:
    frame, running = tank.frame, tank.states.compressor_on
    if not w_input_kj > _LEAST_HEATING_KJ or not len(frame):
        return {}
    mean_c = frame["tank"][~np.isnan(frame["tank"])]
    kept_kj = lost_kj = math.nan
    if len(mean_c) > 0.9 * len(frame):
        lost_kj = ua * known_sum(frame["tank"] - tank.room_c) / 60
        kept_kj = tank.kj_per_k * (mean_c[-1] - mean_c[0]) + lost_kj
    air_c = frame["air_in" if "air_in" in frame else "ambient"]
    # Where the air or the tank is not known, the doubt goes to the meters.
    best = best_cop(known_mean(air_c[running], 35.0), known_mean(frame["tank"][running], 35.0))
    element_kj = min(known_sum(tank.states.element_wh) * KJ_PER_WH, w_input_kj)
    most_kj = element_kj * 1.1 + (w_input_kj - element_kj) * best
    heat_kj = q_draws_kj + number_or(kept_kj, 0.0)
    # Only a tank that was watched can show that heat is missing.
    cop = (q_draws_kj + kept_kj + lost_kj / 2) / w_input_kj  # its loss may be half as much again
    found = {
        "cop": cop,
        "of_best": heat_kj / most_kj if element_kj < 0.8 * w_input_kj else math.nan,
    }
    if math.isnan(kept_kj):
        volume_l = _LARGE_TANK_L if math.isnan(tank.volume_l) else tank.volume_l
        lost_kj_per_k = HIGHEST_UA_FACTOR * typical_ua_kj_per_h_k(volume_l) * len(frame) / 60
        unseen_kj = _MOST_LEAD_K * (lost_kj_per_k + volume_l * WATER_KJ_PER_L_K)
        found["most_cop"] = (q_draws_kj + unseen_kj) / w_input_kj
    return found


def _between(minutes: Floats, edges: Ints) -> Floats:
    """Each line's sums from the middle of an edge's minute to the next's; NaN if a minute is."""
    if len(edges) < 2:
        return minutes[:, :0]
    halves = known_or(minutes[:, edges], 0.0) / 2
    sums = np.add.reduceat(minutes[:, 1 : edges[-1] + 1], edges[:-1], axis=1)
    return np.asarray(sums + halves[:, :-1] - halves[:, 1:])


def _rest(tank: Tank) -> dict[str, float]:
    """How the tank cools while the meters say that nothing goes on."""
    frame, edges = tank.frame, np.arange(0, len(tank.frame), _STEP_MIN)
    levels_c = np.array([frame["tank"], tank.top_c])
    lost_kj = (levels_c[:, edges[:-1]] - levels_c[:, edges[1:]]) * tank.kj_per_k
    sums = _between(np.array([*(levels_c - tank.room_c), ~tank.resting]), edges)
    lead_k_h, lead_k = sums[:2] / 60, sums[0] / _STEP_MIN
    rests = (sums[2] == 0) & (lead_k > 10) & ~np.isnan(lost_kj[0])
    lost_kj, lead_k_h = lost_kj[:, rests], lead_k_h[:, rests]
    # A loop cools the whole tank at several times its own rate.
    usual_kj = typical_ua_kj_per_h_k(tank.volume_l) * lead_k_h[0]
    blur_kj = blur(lost_kj[1])
    fast = lost_kj[0] > np.maximum(3 * usual_kj + 0.15 * tank.kj_per_k, usual_kj + 1.1 * blur_kj)
    # A sensor at the edge of the cold water falls too, as that edge blurs. But it falls alone and
    # less steeply, and among many sensors it stops mattering within the hour.
    steep = lost_kj[0] > 8 * usual_kj + 0.5 * tank.kj_per_k
    burst = fast & (steep | (lost_kj[1] > 2 * usual_kj + 0.1 * tank.kj_per_k))
    if is_resolved(tank.thickest):
        burst |= fast & ~after(~tank.resting, 60)[edges[:-1]][rests]
    calm = ~(fast if is_resolved(tank.thickest) else burst)
    found = {"burst_kj": float((lost_kj[0] - usual_kj)[burst].sum()) if rests.any() else math.nan}
    if calm.sum() * _STEP_MIN / 60 >= _LEAST_REST_H and blur_kj < 0.25 * tank.kj_per_k:
        ua, top_ua = (lost_kj[:, calm].sum(axis=1) / lead_k_h[:, calm].sum(axis=1)).tolist()
        found |= {"ua": ua, "top_ua": top_ua, "lead_k": float(lead_k[rests].mean())}
    return found


def _meters(tank: Tank) -> dict[str, float]:
    """Fit the tank's gain in each step to what the meters say went in and out."""
    frame, states = tank.frame, tank.states
    tank_c, heat_pump_kj = frame["tank"], states.heat_pump_wh * KJ_PER_WH
    lead_k_h = (tank_c - tank.room_c) / 60
    terms = (
        -frame["heat_kj"],
        heat_pump_kj,
        heat_pump_kj * (tank_c - known_mean(tank_c[states.compressor_on], 45.0)),
        states.element_wh * KJ_PER_WH,
        -lead_k_h,
    )
    # No step ends in a draw, or before the sensors have shown it.
    edges = np.arange(0, len(frame), _STEP_MIN)
    edges = edges[~after(frame["water_flow"] > 0.2, 9 + tank.row_min)[edges]]
    table = _between(np.array(terms), edges).T
    gain_kj = np.diff(tank_c[edges]) * tank.kj_per_k
    known = ~np.isnan(table.sum(axis=1) + gain_kj)
    table, gain_kj = table[known], gain_kj[known]
    # A draw of under a tenth of the tank may never reach a sensor.
    if len(table) < 4 * len(terms) or -table[:, 0].sum() < 3.5 * tank.kj_per_k:
        return {}
    inverse = np.linalg.pinv(table, 1e-9)
    fit = inverse @ gain_kj
    # The few steps with large draws carry the fit, so its error is by leaving each out (HC3).
    leverage = np.einsum("ij,ji->i", table, inverse)
    missed_kj = (gain_kj - table @ fit) / np.maximum(1 - leverage, 0.05)
    error = np.linalg.norm(inverse[0] * missed_kj)
    if fit[0] <= 0:
        return {}
    hot = frame["water_flow"] > 2
    found = {
        "heat_ratio": float(1 / fit[0]),
        "heat_error": float(error / fit[0]),
        "outlet_below_k": known_mean((tank.top_c - frame["water_out"])[hot]),
    }
    if not (states.element_wh > 0).any():
        return found
    element = table[:, 3] > 0
    others_kj = table[element][:, [0, 2, 4]] @ fit[[0, 2, 4]]
    doubts_kj = _between(states.doubt_wh[None] * KJ_PER_WH, edges)[0, known]
    sums = (kj[element].sum() for kj in (table[:, 3], table[:, 1], doubts_kj))
    found |= _element("element", (gain_kj[element] - others_kj).sum(), fit[1], *sums)
    if "element_least" in found:
        # An element runs after the largest draws, whose error it takes on.
        step_kj = np.linalg.norm(missed_kj[~element]) / math.sqrt(max((~element).sum(), 1))
        drawn_kj, element_kj = table[element][:, [0, 3]].sum(axis=0)
        error_kj = math.hypot(error * drawn_kj, step_kj * math.sqrt(element.sum()))
        found["element_error"] = error_kj / element_kj

    gain_kj = np.diff(tank_c, prepend=np.nan) * tank.kj_per_k
    alone = after(states.element_on, 4) & ~tank.drawing & ~np.isnan(gain_kj)
    # A row's gain since the row before came in the second half of that one and its own first.
    parts_wh = states.element_wh, states.heat_pump_wh, states.doubt_wh
    sums = (known_sum((wh + np.roll(wh, 1))[alone]) / 2 * KJ_PER_WH for wh in parts_wh)
    return found | _element("alone", gain_kj[alone].sum(), fit[1], *sums)


def _element(
    name: str, gain_kj: float, cop: float, element_kj: float, beside_kj: float, doubt_kj: float
) -> dict[str, float]:
    """An element turns all its electricity into heat, which checks the power meter."""
    if element_kj < max(_LEAST_ELEMENT_KJ, 2 * doubt_kj):
        return {}
    # Power alone may leave open whether the compressor ran beside it.
    moved_kj = np.array([doubt_kj, -min(doubt_kj, beside_kj)])
    gains = (gain_kj - cop * (beside_kj + moved_kj)) / (element_kj - moved_kj)
    return {f"{name}_least": float(gains.min()), f"{name}_most": float(gains.max())}
