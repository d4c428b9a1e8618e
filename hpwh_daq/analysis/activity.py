"""When the heater heats, with what, and whether its tank agrees with its meters."""

from dataclasses import dataclass

import numpy as np

from hpwh_daq.analysis.protocol import KJ_PER_WH, heat_kj
from hpwh_daq.analysis.timeline import Spans, near, runs, total, totals_over
from hpwh_daq.series import Floats, Ints, Series
from hpwh_daq.times import HOUR_MS, MINUTE_MS

# No element is smaller than this, except in plug-in heaters: those set compressor_max_power.
_SMALLEST_ELEMENT_W = 1100.0
_ELEMENT_STEP = 1.8  # an element at least multiplies a running compressor's power by this
_LOWEST_HEAT_PUMP_COP = 1.8
_USUAL_RISE_K = 30.0

TANK_STEP_MS = 5 * MINUTE_MS  # of the mean tank temperature that the checks here take


def heating_runs(electricity: Series, above_w: float) -> Spans:
    """When the heater took more than `above_w`, from usable readings of Wh.

    A pulse meter, or a float32 total grown large, books idle power in rare lumps. So a lump counts
    only if it, or the next one, is still large when spread over the time since the one before.
    """
    lumps = electricity[electricity.value > 0]
    since_ms = np.maximum(np.diff(lumps.time_ms, prepend=lumps.time_ms[:1] - HOUR_MS), 1)
    since_ms[:1] = lumps.duration_ms[:1] if len(lumps) == len(electricity) else HOUR_MS
    sustained = lumps.value * HOUR_MS / since_ms > above_w
    strong = lumps.value * HOUR_MS / lumps.duration_ms > above_w
    on = strong & (sustained | np.append(sustained[1:], False))
    return runs(lumps, on, join_ms=2 * MINUTE_MS)


@dataclass(frozen=True)
class Heater:
    """Usable readings around a heating cycle, and what the site file says of the heater."""

    electricity: Series  # Wh
    volume: Series  # litres
    element: Series | None  # Wh, from a sub-meter
    tank_mean: Series  # every TANK_STEP_MS
    tank_volume_l: float | None
    compressor_max_w: float | None

    def element_ran(self, start_ms: int, end_ms: int) -> bool:
        """Whether an element was on in a cycle: by sub-meter, by the site file, else inferred."""
        if self.element is not None and len(self.element.touching(start_ms, end_ms)):
            return bool((_minute_power_w(self.element, start_ms, end_ms) > 200).any())
        power_w = _minute_power_w(self.electricity, start_ms, end_ms)
        peak_w = power_w.max(initial=0)
        if self.compressor_max_w is not None:
            return bool(peak_w > self.compressor_max_w)
        if peak_w <= _SMALLEST_ELEMENT_W:
            return False
        # The first and last minutes are partial, and a compressor ramps up.
        if len(power_w) < 10 or peak_w > _ELEMENT_STEP * np.percentile(power_w[2:-1], 15):
            return True
        # Steady high power is an element or a large compressor: the heat that it gave says which.
        return not self._cycle_cop(start_ms, end_ms) >= _LOWEST_HEAT_PUMP_COP

    def _cycle_cop(self, start_ms: int, end_ms: int) -> float:
        before_c, after_c = near(self.tank_mean, np.array([start_ms, end_ms]), TANK_STEP_MS)
        stored_kj = heat_kj(self.tank_volume_l or np.nan, float(after_c - before_c))
        drawn_kj = heat_kj(total(self.volume, start_ms, end_ms), _USUAL_RISE_K)
        return (stored_kj + drawn_kj) / (total(self.electricity, start_ms, end_ms) * KJ_PER_WH)

    def unmetered_draws_ms(self) -> Ints:
        """When the tank fell as only a draw makes it, while a working flow meter showed nothing."""
        tank = self.tank_mean
        fell = (tank.value[:-2] - tank.value[2:] > 3) & (
            tank.time_ms[2:] - tank.time_ms[:-2] == 2 * TANK_STEP_MS
        )
        time_ms = tank.time_ms[2:][fell]
        # Wall sensors lag, and a compressor that starts or stops can stir or unload the tank.
        window = time_ms - 30 * MINUTE_MS, time_ms + 10 * MINUTE_MS
        volume_l, watched_ms = totals_over(self.volume, *window)
        return time_ms[(volume_l <= 0) & (watched_ms >= 40 * MINUTE_MS)]

    def unmetered_heating_ms(self) -> Ints:
        """When the tank warmed steadily for an hour on no more than idle power."""
        tank, steps = self.tank_mean, HOUR_MS // TANK_STEP_MS
        rising = np.append(0, (np.diff(tank.value) > 0.1).cumsum())
        warmed = (rising[steps:] - rising[:-steps] >= steps - 2) & (
            tank.value[steps:] - tank.value[:-steps] > 2
        )
        time_ms = tank.time_ms[steps:][warmed]
        energy_wh, watched_ms = totals_over(self.electricity, time_ms - HOUR_MS, time_ms)
        return time_ms[(energy_wh < 15) & (watched_ms >= HOUR_MS)]


def _minute_power_w(electricity: Series, start_ms: int, end_ms: int) -> Floats:
    edges_ms = np.arange(start_ms, end_ms + MINUTE_MS, MINUTE_MS)
    energy_wh, _ = totals_over(electricity.touching(start_ms, end_ms), edges_ms[:-1], edges_ms[1:])
    return energy_wh * 60
