"""What a study of many homes needs of each day, beside its sums."""

import math
from dataclasses import replace
from datetime import tzinfo

import numpy as np

from hpwh_daq.analysis.frame import Frame
from hpwh_daq.analysis.small import known_sum
from hpwh_daq.analysis.states import States
from hpwh_daq.rows import Day
from hpwh_daq.series import Floats, Ints
from hpwh_daq.times import HOUR_MS, MINUTE_MS, to_datetime

# Of an hour, or of the day. It allows the 5 min hole that a complete day may have.
_LEAST_MEASURED = 0.9


def with_profile(day: Day, frame: Frame, states: States, zone: tzinfo, air_role: str) -> Day:
    """Add the mean air in °C, the elements' share, and the W and L of each hour of the clock.

    `frame` and `states` are the day's own minutes.
    """
    air_c = frame[air_role][~np.isnan(frame[air_role])]
    if len(air_c) >= _LEAST_MEASURED * day.hours * 60:
        day = replace(day, t_air_c=float(air_c.mean()))
    if day.status == "incomplete":
        return day
    element_wh = known_sum(states.element_wh)
    all_wh = element_wh + (known_sum(states.heat_pump_wh) + known_sum(states.idle_wh))
    day = replace(day, element_share=element_wh / all_wh if all_wh > 0 else math.nan)
    if day.hours != 24:  # the clock changed
        return day
    began = to_datetime(day.start_ms, zone)
    clock_ms = frame.time_ms - day.start_ms + (60 * began.hour + began.minute - 1) * MINUTE_MS
    hour = clock_ms // HOUR_MS % 24
    return replace(
        day,
        hourly_w=_hourly(frame["heater_electricity"], hour),
        hourly_l=_hourly(frame["water_flow"], hour),
    )


def _hourly(amounts: Floats, hour: Ints) -> list[float] | None:
    known = ~np.isnan(amounts)
    minutes = np.bincount(hour[known], minlength=24)
    if minutes.min() < _LEAST_MEASURED * 60:
        return None
    totals = np.bincount(hour[known], amounts[known]) * 60 / minutes
    return [round(total, 3) for total in totals.tolist()]
