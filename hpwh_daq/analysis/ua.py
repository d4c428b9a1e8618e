"""The tank's UA from a standby period: the protocol's figure, and one that allows for layers."""

import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from datetime import date

import numpy as np

from hpwh_daq.analysis import protocol
from hpwh_daq.analysis.layers import Layers
from hpwh_daq.analysis.small import median
from hpwh_daq.analysis.standby import Period
from hpwh_daq.analysis.timeline import gaps, lengths_ms, means_over, near
from hpwh_daq.analysis.witness.tank import blur, is_resolved
from hpwh_daq.notes import Note, warning_codes
from hpwh_daq.rows import Standby
from hpwh_daq.series import Flag, Floats, Ints, Series
from hpwh_daq.times import HOUR_MS, MINUTE_MS, span_text

_LONGEST_METER_GAP_MS = 30_000  # a longer one could hide a draw
_LONGEST_SENSOR_GAP_MS = 15 * MINUTE_MS
_END_MEAN_MS = 10_000  # fast scans are averaged over this at each end, against noise
_STEP_MS = 15 * MINUTE_MS
_LEAST_ABOVE_ROOM_K = 5.0
# What the method itself leaves open, as a share of UA: see docs/results.md.
_ERROR_RESOLVED, _ERROR_FEW_SENSORS = 0.035, 0.10
# Lower down, a laboratory tank loses up to half as much again as near its top.
_MOST_OVER_TOP = 1.5


@dataclass(frozen=True)
class Trace:
    """What one temperature sensor showed in a period. NaN where it showed nothing."""

    name: str
    start_c: float
    end_c: float
    middle_c: float  # where the late part begins
    mean_c: float
    late_mean_c: float  # over that part
    steps_c: Floats  # every _STEP_MS back from the end
    row_ms: int
    error_k: float
    longest_gap_ms: int
    stuck: bool  # flagged so
    constant: bool  # throughout, or at one end for far longer than it otherwise holds a value


def _late_ms(period: Period, layers: Layers) -> int:
    """The length of the part that the corrected UA is from.

    A sensor on the wall still warms for some time after heating. And few sensors take heat that
    only moves down within the tank for a loss, which dies away in some hours.
    """
    length_ms = period.end_ms - period.start_ms
    return max(length_ms // 2, (length_ms - 45 * MINUTE_MS) * is_resolved(layers.thickest))


def traces(
    name: str,
    readings: Series,
    periods: Sequence[Period],
    errors_k: Sequence[float],
    layers: Layers,
) -> Iterator[Trace]:
    """One sensor in each of the periods, which are in order. All at once, as a year has many."""
    usable = readings.usable()
    start_ms, end_ms = np.array([(period.start_ms, period.end_ms) for period in periods]).T
    middle_ms = np.array([period.end_ms - _late_ms(period, layers) for period in periods])
    sums = np.append(0, usable.value.cumsum())

    def at(time_ms: Ints) -> Floats:
        first, stop = usable.time_ms.searchsorted((time_ms - _END_MEAN_MS, time_ms), side="right")
        last_c = (sums[stop] - sums[first]) / np.maximum(stop - first, 1)
        return np.where(stop > first, last_c, near(usable, time_ms, MINUTE_MS))

    means_c = means_over(usable, np.append(start_ms, middle_ms), np.tile(end_ms, 2), 0)
    levels = np.array([at(start_ms), at(end_ms), at(middle_ms), *np.split(means_c, 2)]).T.tolist()
    marks = [np.arange(period.end_ms, period.start_ms, -_STEP_MS) for period in periods]
    steps_c = np.split(
        near(usable, np.concatenate(marks), MINUTE_MS), np.cumsum([*map(len, marks)])
    )
    holes = gaps(usable, int(start_ms[0]), int(end_ms[-1]))
    holes, stuck = (
        holes[lengths_ms(holes) > _LONGEST_SENSOR_GAP_MS],
        readings[readings.has(Flag.STUCK)],
    )
    rows_ms, may_hold = _ends(usable, start_ms, end_ms)
    for n, (period, celsius) in enumerate(zip(periods, levels, strict=True)):
        span = period.start_ms, period.end_ms
        yield Trace(
            name=name,
            start_c=celsius[0],
            end_c=celsius[1],
            middle_c=celsius[2],
            mean_c=celsius[3],
            late_mean_c=celsius[4],
            steps_c=steps_c[n],
            row_ms=rows_ms[n],
            error_k=errors_k[n],
            longest_gap_ms=int(lengths_ms(holes.clip(*span)).max()) if len(holes) else 0,
            stuck=bool(stuck and stuck.touching(span[0] - MINUTE_MS, span[1])),
            constant=may_hold[n] and _holds_still(usable.touching(*span)),
        )


def _ends(readings: Series, start_ms: Ints, end_ms: Ints) -> tuple[list[int], list[bool]]:
    """For each range: its last reading's length, and whether one value may last long at an end."""
    if not len(readings):
        return [0] * len(end_ms), [False] * len(end_ms)
    time_ms, duration_ms = readings.time_ms, readings.duration_ms
    first, stop = time_ms.searchsorted((start_ms, end_ms), side="right")
    next_ = np.minimum(stop, len(readings) - 1)
    stop += (stop == next_) & (time_ms[next_] - duration_ms[next_] < end_ms)
    firsts, held_ms = readings.steady_runs()
    early, late = firsts.searchsorted((first, stop - 1), side="right") - 1
    long = (early == late) | (np.maximum(held_ms[early], held_ms[late]) > HOUR_MS)
    return (duration_ms[stop - 1] * (stop > first)).tolist(), (long & (stop - first > 1)).tolist()


def _holds_still(readings: Series) -> bool:
    _, held_ms = readings.steady_runs()
    if len(held_ms) < 10:
        return len(held_ms) == 1
    return bool(held_ms[[0, -1]].max() > max(HOUR_MS, 5 * held_ms[1:-1].max()))


def judge(
    period: Period,
    day: date,
    tank: Sequence[Trace],
    ambient: Trace,
    layers: Layers,
    tank_volume_l: float,
    shortest_h: float,
    hidden_kj: float,
    objections: Sequence[Note] = (),
) -> Standby:
    """A period's UA in kJ/(h K) by the protocol's eq. 2, accepted or with the reasons why not.

    Any `objections` reject it. `hidden_kj` is the heat that may have come or gone unseen, within a
    step of a meter.
    """

    def tank_mean(values: Sequence[float]) -> float:
        return statistics.fmean(values) if values else math.nan

    start_c, end_c = tank_mean([t.start_c for t in tank]), tank_mean([t.end_c for t in tank])
    mean_c = tank_mean([t.mean_c for t in tank])
    reasons = [*objections, *_sensor_problems(period, tank, ambient, shortest_h)]
    if period.hours < shortest_h:
        reasons.insert(0, Note("too_short", "too short: under {hours:g} h", hours=shortest_h))
    ua = None
    if mean_c - ambient.mean_c < _LEAST_ABOVE_ROOM_K:
        reasons.append(Note("tank_cold", "the tank is hardly warmer than the room"))
    elif math.isfinite(start_c + end_c + mean_c + ambient.mean_c):
        # As in the protocol, the mean of the tank's sensors is no more accurate than one of them.
        ua = protocol.ua_kj_per_h_k(
            tank_volume_l,
            cooling_k=start_c - end_c,
            hours=period.hours,
            tank_mean_c=mean_c,
            ambient_c=ambient.mean_c,
            tank_error_k=tank_mean([t.error_k for t in tank]),
            ambient_error_k=ambient.error_k,
        )
    corrected = doubt = error = math.nan
    blur_k = _blur_k(tank) if tank else math.nan
    if ua:
        corrected = _corrected(period, tank, ambient, layers) * protocol.heat_kj(tank_volume_l, 1.0)
        hidden = hidden_kj / period.hours / (mean_c - ambient.mean_c)
        if hidden > abs(corrected):
            reasons.append(Note("coarse_meter", "a meter counts in steps too large to show a rest"))
        # Nobody knows how many sensors are behind a mean that comes ready made.
        resolved = is_resolved(layers.thickest) and len(tank) > 1
        share = _ERROR_RESOLVED if resolved else _ERROR_FEW_SENSORS
        # Each end of each sensor's fall is off by up to half its blur.
        blur_kj = protocol.heat_kj(tank_volume_l, blur_k / math.sqrt(6 * len(tank)))
        noise = blur_kj * HOUR_MS / _late_ms(period, layers) / (mean_c - ambient.mean_c)
        # A row that is a mean stands for its middle, and not for the period's start or end.
        share = math.hypot(share, 0.6 * max(t.row_ms for t in tank) / HOUR_MS / period.hours)
        doubt = math.hypot(ua.uncertainty, share * corrected, hidden / 2, noise)
        # The protocol's figure is further off by as much as it differs from the better one.
        error = math.hypot(doubt, 0.6 * (ua.value - corrected))
    if not reasons and (fall_k := _sudden_fall_k(tank, blur_k)):
        text = "the tank fell {fall_k:.1f} K at once, as in a draw that was metered late or never"
        reasons.append(Note("sudden_fall", text, fall_k=fall_k))
    if not reasons and (ua is None or min(ua.value, corrected) <= 0):
        unseen = Note("gap", "gap: no tank temperature")
        reasons.append(Note("no_cooling", "the tank did not cool") if ua else unseen)
    return Standby(
        start_ms=period.start_ms,
        end_ms=period.end_ms,
        ended_by=period.ended_by,
        accepted=not reasons,
        reasons=tuple(reasons),
        day=day,
        tank_sensors=len(tank),
        ua_kj_per_h_k=ua.value if ua else math.nan,
        ua_sensor_uncertainty_kj_per_h_k=ua.uncertainty if ua else math.nan,
        ua_corrected_kj_per_h_k=corrected,
        own_ua_uncertainty=error,
        own_corrected_uncertainty=doubt,
        tank_start_c=start_c,
        tank_end_c=end_c,
        tank_mean_c=mean_c,
        ambient_c=ambient.mean_c,
    )


def _sudden_fall_k(tank: Sequence[Trace], blur_k: float) -> float:
    """The fall in the steepest step, if that is clearly no mere loss."""
    falls_k = np.diff(np.add.reduce([t.steps_c for t in tank])) / len(tank)
    if tank[0].row_ms > _STEP_MS / 3 or not len(falls_k := falls_k[~np.isnan(falls_k)]):
        return 0.0
    most_k = float(falls_k.max())
    return most_k if most_k > 3 * abs(median(falls_k)) + max(0.3, 1.1 * blur_k) else 0.0


def _blur_k(tank: Sequence[Trace]) -> float:
    falls_k = np.diff(max(tank, key=lambda trace: trace.mean_c).steps_c)
    return blur(falls_k[~np.isnan(falls_k)])


def _corrected(period: Period, tank: Sequence[Trace], ambient: Trace, layers: Layers) -> float:
    """The share of its lead over the room that the tank loses in an hour, layer by layer."""
    late = np.array([(t.middle_c - t.end_c, t.late_mean_c - ambient.late_mean_c) for t in tank])
    hours = _late_ms(period, layers) / HOUR_MS
    if np.isnan(late).any():
        late = np.array([(t.start_c - t.end_c, t.mean_c - ambient.mean_c) for t in tank])
        hours = period.hours
    if is_resolved(layers.thickest):
        cooling_k, lead_k = layers.shares @ late
        return float(cooling_k / max(lead_k, 1.0) / hours)
    # The layers hardly touch the top, so it bounds the others.
    rates = late[:, 0] / np.maximum(late[:, 1], 1.0) / hours
    top = rates[late[:, 1].argmax()]
    return float(layers.shares @ np.clip(rates, top, max(top, _MOST_OVER_TOP * top)))


def _sensor_problems(
    period: Period, tank: Sequence[Trace], ambient: Trace, shortest_h: float
) -> Iterator[Note]:
    # A hot tank cools. A steady room, or a cold bottom layer, proves nothing.
    frozen = [
        t.name
        for t in tank
        if t.stuck
        or (t.constant and period.hours >= shortest_h and abs(t.mean_c - ambient.mean_c) > 3)
    ]
    frozen += [ambient.name] if ambient.stuck else []
    if frozen:
        yield Note("frozen_sensor", "frozen sensor: {sensors}", sensors=", ".join(frozen))
    lacking = [
        t.name
        for t in (*tank, ambient)
        if t.name not in frozen
        and (
            t.longest_gap_ms > _LONGEST_SENSOR_GAP_MS
            or (t is not ambient and math.isnan(t.start_c + t.end_c))
        )
    ]
    if period.meter_gap_ms > _LONGEST_METER_GAP_MS:
        length = span_text(period.meter_gap_ms)
        yield Note("gap", "gap of {length} in flow or electricity", length=length)
    elif lacking:
        yield Note("gap", "gap in {sensors}", sensors=", ".join(lacking))


@dataclass(frozen=True)
class MeanUA:
    periods: int
    hours: float
    ua_kj_per_h_k: float
    ua_uncertainty_kj_per_h_k: float  # which more periods do not reduce
    ua_scatter_kj_per_h_k: float | None  # the standard deviation between periods
    ua_w_per_k: float
    ua_sensor_uncertainty_kj_per_h_k: float
    ua_corrected_kj_per_h_k: float  # the one to use in a balance
    ua_corrected_uncertainty_kj_per_h_k: float
    warning: str | None


def mean_ua(periods: Iterable[Standby]) -> MeanUA | None:
    """Σ (UA × hours) / Σ hours of the accepted periods, in kJ/(h K): a long one is the surer."""
    if not (accepted := [period for period in periods if period.accepted]):
        return None
    hours, ua = [p.hours for p in accepted], [p.ua_kj_per_h_k for p in accepted]
    means = {
        f.name: statistics.fmean([getattr(p, f.name) for p in accepted], hours)
        for f in fields(MeanUA)
        if f.type is float
    }
    return MeanUA(
        periods=len(accepted),
        warning=warning_codes(note for period in accepted for note in period.notes),
        ua_scatter_kj_per_h_k=statistics.stdev(ua) if len(ua) > 1 else None,
        **means | {"hours": sum(hours)},
    )
