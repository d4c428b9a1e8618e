"""Heat that the pipe probes miss, since they rest at room temperature between draws.

The protocol pairs each flow reading with the temperatures of the same time. That fails when the
probes are slow, when rows are so long that they mix draw and rest, and when the flow reading comes
late or holds on. In each case the readings of settled flow show what the temperatures really were.
"""

import math
from dataclasses import dataclass

import numpy as np

from hpwh_daq.analysis.draws import Drawn
from hpwh_daq.analysis.protocol import heat_kj
from hpwh_daq.analysis.small import known_or, median, quantile
from hpwh_daq.analysis.timeline import means_over, near, runs, totals_over
from hpwh_daq.series import Bools, Floats, Series
from hpwh_daq.times import MINUTE_MS

COARSE_MS = 2 * MINUTE_MS
_SETTLED_MS, _SETTLED_L = MINUTE_MS, 2.0  # three time constants of a slow probe, and a flushed pipe
_USUAL_OUTLET_C = 55.0  # set points run from 49 to 60 °C
_HOT_C = 43.0
_MOST_BELOW_ROOM_K = 15.0  # the mains, in a heated room in winter
_SLOWEST_TOTAL_MS = 15 * MINUTE_MS  # the longest that meters go without refreshing it
_TAP_L_MIN = 1.0  # few taps give less


@dataclass(frozen=True)
class Lag:
    missed_kj: float = 0.0
    late_kj: float = 0.0  # the part of it in flow that was booked after the draw had ended
    held_kj: float = 0.0  # counted in flow that read on after the draw had ended
    diluted: float = 0.0  # the share of the rise that long rows lose
    row_ms: float = 0.0


def lag(drawn: Drawn, flow: Series, t_in: Series, t_out: Series, top: Series) -> Lag:
    """The kJ that were missed, booked late or held on, from a day's litres and °C.

    Missed heat is ρ c V × the rise that the probes did not see. `top` is the hottest tank sensor.
    """
    volume = drawn.volume
    if not len(volume):
        return Lag()
    top_c = near(top, volume.start_ms, 2 * MINUTE_MS)
    row_ms = median(volume.duration_ms)
    # A probe on the tank's own outlet stays hot, and may be read seldom.
    if _row_ms(t_out) > row_ms and quantile(t_out.value, 0.25) < _HOT_C:
        row_ms = _row_ms(t_out)
    if row_ms >= COARSE_MS:
        diluted = _diluted(drawn, flow, t_out, top_c)
        return Lag(float(drawn.heat_kj.sum()) * diluted / (1 - diluted), 0, 0, diluted, row_ms)
    # In a draw the pipes' temperatures part or stay apart. Once it is over, both turn to the room.
    before = volume.start_ms - MINUTE_MS, volume.start_ms
    before_c = means_over(t_out, *before)
    over = (drawn.t_out_c < before_c - 0.3) & (drawn.t_in_c > means_over(t_in, *before) + 0.1)
    earlier_l, _ = totals_over(flow, volume.start_ms - volume.duration_ms, volume.start_ms)
    # A draw's true last row turns too, but far less than a row at rest does.
    next_c = means_over(t_out, volume.time_ms, volume.time_ms + MINUTE_MS)
    at_rest = before_c - drawn.t_out_c >= 0.4 * (drawn.t_out_c - next_c)
    held = over & (
        np.isclose(earlier_l, volume.value, rtol=0.01) | (at_rest & (earlier_l > volume.value))
    )
    late = over & (earlier_l < 0.01 * volume.value)
    missed_k = _missed_k(drawn, top_c)
    missed_k[late] = np.fmax(missed_k[late], _faded_k(drawn, late, t_in, t_out))
    if _row_ms(t_in) >= COARSE_MS and (warmed_k := _warmed_k(volume, flow, t_in)).any():
        missed_k, row_ms = np.maximum(missed_k, warmed_k), _row_ms(t_in)
    missed_kj = heat_kj(volume.value, missed_k)
    return Lag(
        missed_kj=max(float(missed_kj[~held].sum()), 0.0),
        late_kj=float(missed_kj[late].sum()),
        held_kj=float(drawn.heat_kj[held].sum()),
        row_ms=row_ms,
    )


def _row_ms(pipe: Series) -> float:
    """Zero for a constant, which is one long reading."""
    return median(pipe.duration_ms) if len(pipe) > 1 else 0.0


def _warmed_k(volume: Series, flow: Series, t_in: Series) -> Floats:
    """How much too warm the long rows of an inlet are, for the part of each without flow.

    A probe that rests at the mains' temperature does not follow the flow from row to row.
    """
    running = flow.with_values((flow.value > 0).astype(float))
    share = known_or(means_over(running, t_in.start_ms, t_in.time_ms), 0.0)
    # Second differences take out the mains' own drift.
    bends, bends_k = np.diff(share, 2), np.diff(t_in.value, 2)
    swing_k = min(abs(float(bends @ bends_k)) / max(float(bends @ bends), 1e-9), _MOST_BELOW_ROOM_K)
    own = share.take(t_in.time_ms.searchsorted(volume.time_ms), mode="clip")
    return np.asarray(swing_k * (1 - own) * (swing_k > 1))


def _missed_k(drawn: Drawn, top_c: Floats) -> Floats:
    volume, in_c, out_c = drawn.volume, drawn.t_in_c, drawn.t_out_c
    begins_ms, ends_ms = runs(volume, np.ones(len(volume), np.bool_), 10_000).T
    draw = ends_ms.searchsorted(volume.time_ms)
    before_l = volume.value.cumsum() - volume.value
    settled = (volume.start_ms - begins_ms[draw] >= _SETTLED_MS) & (
        before_l - before_l[draw.searchsorted(draw)] >= _SETTLED_L
    )
    if not settled.any():  # only short draws, or a total that comes in lumps: the best must serve
        settled = out_c - in_c >= quantile(out_c - in_c, 0.9)

    def when_settled(celsius: Floats) -> Floats:
        return np.asarray(np.interp(volume.time_ms, volume.time_ms[settled], celsius[settled]))

    true_out_c = when_settled(out_c)
    if len(lead_k := (out_c - top_c)[settled & ~np.isnan(top_c)]):
        # The tank knows when it has run cool. A mixing valve sets the upper limit.
        hot_c = quantile(out_c[settled], 0.9)
        from_tank_c = np.minimum(top_c + max(quantile(lead_k, 0.25), 0), hot_c)
        true_out_c = np.where(np.isnan(top_c), true_out_c, from_tank_c)
    return np.where(settled, 0.0, np.maximum(true_out_c - out_c, 0) + in_c - when_settled(in_c))


def _faded_k(drawn: Drawn, late: Bools, t_in: Series, t_out: Series) -> Floats:
    """Late water ran since the booking before, when the pipes were furthest apart."""
    time_ms = drawn.volume.time_ms
    since_ms = np.maximum(np.append(0, time_ms[:-1]), time_ms - _SLOWEST_TOTAL_MS)
    widest_k = [
        t_out.between(*span).value.max(initial=-np.inf)
        - t_in.between(*span).value.min(initial=np.inf)
        for span in zip(since_ms[late].tolist(), time_ms[late].tolist(), strict=True)
    ]
    return np.asarray(widest_k - (drawn.t_out_c - drawn.t_in_c)[late])


def _diluted(drawn: Drawn, flow: Series, t_out: Series, top_c: Floats) -> float:
    """How far the outlet's means have gone from the hot water's temperature to that at rest."""
    litres, out_c, idle = drawn.volume.value, drawn.t_out_c, flow[flow.value <= 0]
    rest_c = means_over(t_out, idle.start_ms, idle.time_ms)
    # Means that are weighted by flow are as hot for a small draw as for a large one.
    if np.isnan(rest_c).all() or (np.ptp(out_c) < 3 and out_c.min() > _HOT_C):
        return 0.0
    hot_c = known_or(top_c, max(_USUAL_OUTLET_C, out_c.max()))
    short_k, span_k = (float(litres @ (hot_c - c)) for c in (out_c, np.nanpercentile(rest_c, 25)))
    return float(np.clip(short_k / max(span_k, 1e-9), 0, 0.9))


def sampling_error(rates: Series, diluted: float, *, polled: bool) -> float:
    """The error of a total of litres that comes from looking at a flow only now and then.

    A file does not say whether its rows are means. Those of 2 min and more are taken for glimpses
    if most show a running tap's flow and hot pipes, which means over so long seldom do.
    """
    # Each start and stop of a polled flow is off by up to a step.
    error_l = float(np.linalg.norm(np.diff(rates.value))) / math.sqrt(12) if polled else 0.0
    # Taken by themselves, as a logger may speed up once it has seen a draw. Stamps may jitter.
    long = rates[(rates.value > 0) & (rates.duration_ms >= 0.9 * COARSE_MS)]
    if diluted < 0.05 and median(long.value / long.duration_ms) * MINUTE_MS >= _TAP_L_MIN:
        # Most draws are shorter than the step, so each is either missed or counted too long.
        return math.hypot(error_l, np.linalg.norm(long.value))
    return error_l
