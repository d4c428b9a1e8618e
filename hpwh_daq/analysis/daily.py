"""A day's volume, heat, electricity and COP, and whether they can be trusted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from hpwh_daq.analysis import protocol
from hpwh_daq.analysis.draws import match_temperatures
from hpwh_daq.analysis.meter import MeterDay, flags_text, meter_day
from hpwh_daq.analysis.protocol import KJ_PER_WH, Errors
from hpwh_daq.analysis.timeline import share_inside
from hpwh_daq.series import Flag, Series
from hpwh_daq.times import HOUR_MS, MINUTE_MS, span_text

Status = Literal["complete", "estimated", "incomplete"]

# What a gap may hide: a shower, and an element.
_DRAW_L_PER_MS = 10 / MINUTE_MS
_ELEMENT_WH_PER_MS = 4500 / HOUR_MS
# Small draws hardly warm the pipe, so one draw's temperature rise can be far from the day's.
_RISE_ERROR_SHARE = 0.25
_NEGLIGIBLE_SHARE = 0.002
_NEGLIGIBLE_GAP_MS = 5 * MINUTE_MS
_MOST_BRIDGED_SHARE = 0.5
_MOST_UNKNOWN_SHARE = 0.1  # of the water, drawn while a pipe sensor was out
_MOST_REVERSED_SHARE = 0.05  # a pipe in a cold garage starts each draw below the mains
_MOST_ELECTRICITY_DOUBT = 0.25
_LEAST_WH = 12.0  # in a day; the controls alone take more


@dataclass(frozen=True)
class DayInputs:
    """Calibrated readings with their flags, from a little before the day to a little after.

    None stands for a role that the site does not have.
    """

    volume: Series | None  # litres
    electricity: Series | None  # Wh
    t_in: Series | None
    t_out: Series | None


@dataclass(frozen=True)
class Day:
    status: Status
    coverage: float
    reason: str | None = None
    estimated_share: float | None = None
    volume_l: float | None = None
    q_draws_kj: float | None = None
    w_input_kj: float | None = None
    cop: float | None = None
    cop_uncertainty: float | None = None
    q_net_space_kj: float | None = None
    q_net_space_uncertainty_kj: float | None = None
    t_in_c: float | None = None  # weighted by flow
    t_out_c: float | None = None


@dataclass(frozen=True)
class _Heat:
    total_kj: float | None = None
    t_in_c: float | None = None
    t_out_c: float | None = None
    estimated_share: float = 0.0  # of the water, drawn at unknown temperatures
    sensor_out_share: float = 0.0  # the part of that which a working flow meter saw
    error_kj: float = 0.0
    reversed_share: float = 0.0  # of the water, which seemed to leave colder than it came


def summarise_day(
    inputs: DayInputs,
    start_ms: int,
    end_ms: int,
    errors_at: Callable[[float, float], Errors],
    objections: Sequence[str] = (),
) -> Day:
    """`errors_at` gives the sensors' errors at an inlet and an outlet temperature.

    Any `objections` make the day incomplete.
    """
    flow = power = None
    heat = _Heat()
    if inputs.volume is not None:
        flow = meter_day(inputs.volume, start_ms, end_ms, _DRAW_L_PER_MS)
        if inputs.t_in is not None and inputs.t_out is not None and flow.total is not None:
            heat = _heat(flow, inputs.t_in, inputs.t_out, start_ms, end_ms)
    if inputs.electricity is not None:
        power = meter_day(inputs.electricity, start_ms, end_ms, _ELEMENT_WH_PER_MS)
    meters = [meter for meter in (flow, power) if meter is not None]
    reasons = [*objections, *_problems(inputs, flow, power, heat, start_ms, end_ms)]
    day = Day(
        status="incomplete",
        coverage=min([m.coverage for m in meters] + [1 - heat.sensor_out_share]) if meters else 0.0,
        reason="; ".join(reasons) or None,
        volume_l=flow.total if flow else None,
        q_draws_kj=heat.total_kj,
        w_input_kj=power.total * KJ_PER_WH if power and power.total is not None else None,
        t_in_c=heat.t_in_c,
        t_out_c=heat.t_out_c,
    )
    if power is None or day.volume_l is None or day.q_draws_kj is None or day.w_input_kj is None:
        return day
    if reasons:
        return replace(day, q_net_space_kj=day.w_input_kj - day.q_draws_kj)

    # Twice the uncertainty has to span the doubt, and COP rises steeply as electricity falls.
    doubt_kj = power.doubt * KJ_PER_WH
    errors = replace(
        errors_at(heat.t_in_c or 0.0, heat.t_out_c or 0.0),
        heat_gaps_kj=heat.error_kj,
        electricity_gaps_kj=doubt_kj / 2 / (1 - doubt_kj / day.w_input_kj),
    )
    sums = day.volume_l, day.q_draws_kj, day.w_input_kj
    cop, net = protocol.cop(*sums, errors), protocol.net_heat_kj(*sums, errors)
    share = max(heat.estimated_share, *(m.estimated / m.total for m in meters if m.total))
    gap_ms = max(meter.longest_gap_ms for meter in meters)
    doubted = any(meter.doubt > _NEGLIGIBLE_SHARE * (meter.total or 0) for meter in meters)
    estimated = share > _NEGLIGIBLE_SHARE or gap_ms > _NEGLIGIBLE_GAP_MS or doubted
    return replace(
        day,
        status="estimated" if estimated else "complete",
        reason=_estimate_text(share, gap_ms, heat, inputs, start_ms, end_ms) if estimated else None,
        estimated_share=share,
        cop=cop.value,
        cop_uncertainty=cop.uncertainty,
        q_net_space_kj=net.value,
        q_net_space_uncertainty_kj=net.uncertainty,
    )


def _heat(flow: MeterDay, t_in: Series, t_out: Series, start_ms: int, end_ms: int) -> _Heat:
    margin = start_ms - MINUTE_MS, end_ms + MINUTE_MS
    pipes = t_in.touching(*margin).usable(), t_out.touching(*margin).usable()
    drawn = match_temperatures(flow.amounts, *pipes)
    volume_l = drawn.volume.value * share_inside(drawn.volume, start_ms, end_ms)
    known = ~np.isnan(drawn.t_out_c - drawn.t_in_c)
    all_l, known_l = float(volume_l.sum()), float(volume_l[known].sum())
    if all_l == 0:
        return _Heat(0.0, error_kj=protocol.heat_kj(flow.doubt / 2, 35.0))
    sensor_out = float(volume_l[~known & ~drawn.volume.has(Flag.BRIDGED)].sum()) / all_l
    if known_l == 0:
        return _Heat(estimated_share=1.0, sensor_out_share=sensor_out)
    t_in_c = float(volume_l[known] @ drawn.t_in_c[known]) / known_l
    t_out_c = float(volume_l[known] @ drawn.t_out_c[known]) / known_l
    # Water drawn at unknown temperatures is taken to have had the day's mean rise.
    unknown_l = float(volume_l[~known].sum())
    error_l = _RISE_ERROR_SHARE * (unknown_l + flow.doubt) + flow.doubt / 2
    # As a draw starts, the inlet's probe may still be warm from the tank; so also the day's mean.
    colder = drawn.t_out_c < np.minimum(drawn.t_in_c, t_in_c) - 3
    return _Heat(
        total_kj=protocol.heat_kj(all_l, t_out_c - t_in_c),
        t_in_c=t_in_c,
        t_out_c=t_out_c,
        estimated_share=unknown_l / all_l,
        sensor_out_share=sensor_out,
        error_kj=abs(protocol.heat_kj(error_l, t_out_c - t_in_c)),
        reversed_share=float(volume_l[colder].sum()) / all_l,
    )


def _problems(
    inputs: DayInputs,
    flow: MeterDay | None,
    power: MeterDay | None,
    heat: _Heat,
    start_ms: int,
    end_ms: int,
) -> list[str]:
    roles = {
        "water_flow": inputs.volume,
        "heater_electricity": inputs.electricity,
        "water_in": inputs.t_in,
        "water_out": inputs.t_out,
    }
    lacking = [role for role, series in roles.items() if series is None]
    problems = [f"no channel has the role {', '.join(lacking)}"] if lacking else []
    if flow and power and flow.problem and flow.problem == power.problem:
        problems.append(f"flow and electricity are {flow.problem.split(' ', 1)[1]}")
    else:
        meters = {"flow": flow, "electricity": power}
        problems += [f"{name} {m.problem}" for name, m in meters.items() if m and m.problem]

    if heat.sensor_out_share > _MOST_UNKNOWN_SHARE:
        problems.append(_sensor_out_text(heat, inputs, start_ms, end_ms))
    elif heat.estimated_share > _MOST_BRIDGED_SHARE:
        problems.append(f"{heat.estimated_share:.0%} of the water was drawn during a gap")
    if heat.t_in_c is not None and heat.t_out_c is not None and heat.t_out_c < heat.t_in_c - 3:
        problems.append("the outlet is colder than the inlet: are their sensors swapped?")
    elif heat.reversed_share > _MOST_REVERSED_SHARE:
        share = f"{heat.reversed_share:.0%}"
        problems.append(f"the outlet was colder than the inlet for {share} of the water")
    if power and power.total is not None and not power.problem:
        if power.total <= 0:
            problems.append("no electricity was measured: is the heater off, or a CT reversed?")
        elif power.total < _LEAST_WH and (heat.total_kj or 0) > 100 * power.total * KJ_PER_WH:
            problems.append("under 0.5 W was measured: is the heater off, or the unit really kW?")
        elif power.doubt > _MOST_ELECTRICITY_DOUBT * power.total:
            problems.append("too much electricity falls in gaps that may belong to another day")
    return problems


def _sensor_out_text(heat: _Heat, inputs: DayInputs, start_ms: int, end_ms: int) -> str:
    pipes = {"inlet": inputs.t_in, "outlet": inputs.t_out}
    flagged = "".join(
        flags_text(series.touching(start_ms, end_ms)).replace("(", f"({name} ")
        for name, series in pipes.items()
        if series is not None
    )
    return f"no inlet or outlet temperature for {heat.sensor_out_share:.1%} of the water{flagged}"


def _estimate_text(
    share: float, gap_ms: int, heat: _Heat, inputs: DayInputs, start_ms: int, end_ms: int
) -> str:
    parts = [f"{share:.1%} estimated"]
    if gap_ms:
        parts.append(f"the longest gap is {span_text(gap_ms)}")
    if heat.sensor_out_share:
        parts.append(_sensor_out_text(heat, inputs, start_ms, end_ms))
    return "; ".join(parts)
