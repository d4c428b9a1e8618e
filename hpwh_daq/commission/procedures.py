"""Calibration procedures: waiting for steady readings, and what follows from them.

A calibration's accuracy is the root sum square of its reference's and its own errors.
"""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from hpwh_daq.analysis.timeline import as_amounts
from hpwh_daq.commission.feed import Feed
from hpwh_daq.config.channel import Channel
from hpwh_daq.errors import Failure
from hpwh_daq.series import DOUBTFUL, Flag, Series, quality_text
from hpwh_daq.times import span_text

_LEAST_READINGS = 4
_FLOW_STOPPED_MS = 5_000
# One point says nothing of the slope. A type T thermocouple's is good to 0.4 %.
_SLOPE_ERROR = 0.004
_USUAL_RISE_K = 40.0
_NARROWEST_SPAN_K = 15.0  # from closer baths, a slope would be worse than the sensor's own


@dataclass(frozen=True)
class Steady:
    mean: float
    error: float  # the standard error of that mean


@dataclass(frozen=True)
class Patience:
    settle_ms: int  # how long a reading has to hold
    timeout_ms: int


def steady(series: Series, settle_ms: int, drift: float) -> Steady | None:
    """The mean of the last readings, once the two halves of them agree to within `drift`."""
    if len(series) < _LEAST_READINGS or series.time_ms[-1] - series.start_ms[0] < settle_ms:
        return None
    count = max(len(series.between(int(series.time_ms[-1]) - settle_ms, 2**62)), _LEAST_READINGS)
    values = series.value[-count:]
    early, late = np.array_split(values, 2)
    # Noise from the second differences, to which a steady drift adds nothing.
    noise = float(np.std(np.diff(values, 2))) / math.sqrt(6)
    allowed = min(max(drift, 4 * noise / math.sqrt(count)), 10 * drift)
    if abs(late.mean() - early.mean()) > allowed or np.ptp(values) > 50 * drift:
        return None
    return Steady(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(count))


def wait_until_steady(
    feed: Feed,
    channels: Sequence[Channel],
    patience: Patience,
    objection: Callable[[dict[str, Steady]], str | None],
    show: Callable[[dict[str, float]], None],
) -> dict[str, Steady]:
    """Sample raw readings until all the channels hold still and `objection` has none."""
    held = {channel.name: Series.empty() for channel in channels}
    began_ms, why = None, "no reading came"
    for update in feed:
        if began_ms is None:  # what was read while the operator moved the probes is of no use
            began_ms = update.now_ms
            continue
        for name in held.keys() & update.readings.keys():
            new = update.readings[name]
            flags = int(np.bitwise_or.reduce(new.flags)) & DOUBTFUL & ~Flag.IMPLAUSIBLE
            held[name] = Series.empty() if flags else Series.join([held[name], new])
            why = (
                f"{name} is flagged {quality_text(flags)}" if flags else "the readings kept moving"
            )
        show({name: float(series.value[-1]) for name, series in held.items() if len(series)})
        found = {
            channel.name: result
            for channel in channels
            if (result := steady(held[channel.name], patience.settle_ms, _drift(channel, held)))
        }
        if len(found) == len(channels) and not (why := objection(found) or ""):
            return found
        if update.now_ms - began_ms > patience.timeout_ms:
            errors = (update.devices.get(channel.device, {}).get("error") for channel in channels)
            why = next(filter(None, errors), why)
            break
    raise Failure(f"Nothing was saved: in {span_text(patience.timeout_ms)}, {why}.")


def _drift(channel: Channel, held: dict[str, Series]) -> float:
    size = float(np.abs(held[channel.name].value[-1:]).sum())
    return {"degC": 0.02, "%": 0.2}.get(channel.unit, max(0.001 * size, 1e-6))


def wait_for_draw(
    feed: Feed, channel: Channel, timeout_ms: int, ready: Callable[[], None]
) -> tuple[float, float]:
    """The raw litres of the next draw, and how much the meter's resolution may have missed.

    Calls `ready` once the water is seen to be still, so that no earlier draw is counted in.
    """
    drawn, began_ms = Series.empty(), None
    for update in feed:
        new = as_amounts(update.readings.get(channel.name, Series.empty()), channel.unit)
        began_ms = began_ms or update.now_ms
        if len(drawn):
            drawn = Series.join([drawn, new])
        elif update.now_ms > began_ms and len(new) and new.value[-1] <= 0:
            drawn = new[-1:]
            ready()
        flowing = np.flatnonzero(drawn.value > 0)
        if len(flowing) and drawn.time_ms[-1] - drawn.time_ms[flowing[-1]] >= _FLOW_STOPPED_MS:
            run = drawn[max(flowing[0] - 1, 0) : flowing[-1] + 2]
            if run.has(DOUBTFUL).any() or (run.start_ms[1:] > run.time_ms[:-1]).any():
                raise Failure("Nothing was saved: readings were lost during the draw. Try again.")
            litres = drawn.value[flowing]
            # A counter is out by its smallest step at most; a rate, by a scan at each end.
            steps = np.diff(np.unique(np.append(litres, 0).round(6)))
            return float(litres.sum()), float(
                steps.min() if channel.unit == "L" else litres.max()
            ) / 2
        if update.now_ms - began_ms > timeout_ms:
            break
    what = "the flow did not stop" if (drawn.value > 0).any() else "no flow was seen"
    what = what if len(drawn) else "the water was never seen to be still"
    raise Failure(f"Nothing was saved: in {span_text(timeout_ms)}, {what}.")


@dataclass(frozen=True)
class Fit:
    gain: float
    offset: float
    accuracy: float


def fit_line(
    raw: Sequence[Steady], reference: Sequence[float], reference_error: float, unit: str
) -> Fit:
    """Least squares through several points; an offset alone through one."""
    x, y = np.array([point.mean for point in raw]), np.array(reference)
    errors = [reference_error, max(point.error for point in raw)]
    narrowest = _NARROWEST_SPAN_K if unit == "degC" else 1e-9
    if np.ptp(y) >= max(10 * math.hypot(*errors), narrowest) and np.ptp(x) > 0:
        gain, offset = (float(c) for c in np.polyfit(x, y, 1))
    else:
        gain, offset = 1.0, float((y - x).mean())
        errors.append(_SLOPE_ERROR * (_USUAL_RISE_K if unit == "degC" else abs(float(y.mean()))))
    residual = float(np.abs(gain * x + offset - y).max())
    return Fit(gain, offset, math.hypot(residual, *errors))


def match_accuracy_k(inlet: Steady, outlet: Steady) -> float:
    """How well a matched pair gives a temperature rise."""
    return math.hypot(inlet.error, outlet.error, _SLOPE_ERROR * _USUAL_RISE_K)


def fit_bucket(
    metered: Sequence[tuple[float, float]], caught_l: Sequence[float], bucket_share: float
) -> Fit:
    """The gain from runs of (litres, resolution); the accuracy is a share of the reading."""
    gains = [caught / litres for (litres, _), caught in zip(metered, caught_l, strict=True)]
    gain = sum(caught_l) / sum(litres for litres, _ in metered)
    scatter = statistics.stdev(gains) / gain if len(gains) > 1 else 0.0
    resolution = statistics.fmean(step / litres for litres, step in metered)
    return Fit(gain, 0.0, math.hypot(bucket_share, scatter, resolution))
