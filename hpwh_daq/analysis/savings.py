"""Savings against another heater, and payback (Amirirad 2016, sections 6.4 to 6.6)."""

import calendar
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import date

import numpy as np

from hpwh_daq.analysis.tariff import Rate
from hpwh_daq.config.economics import Baseline, Economics, Fuel
from hpwh_daq.series import Floats

# A week holds each day of a tariff, and of a household's habits, once.
LEAST_DAYS_A_MONTH = 7


@dataclass(frozen=True)
class HeaterDay:
    day: date
    heat_kwh: float
    electricity_kwh: float
    while_heating: Rate
    while_drawing: Rate  # a resistance heater recovers as the water is drawn


def compare(day: HeaterDay, economics: Economics, baseline: Baseline) -> Floats:
    """Rows: the heater, the baseline, added space heating, added space cooling.

    Columns: kWh bought, cost, kg emitted.
    """

    def bought(kwh: float, fuel: Fuel, rate: Rate) -> list[float]:
        if fuel == "gas" and economics.gas:
            rate = Rate(economics.gas.price_per_kwh, economics.gas.emissions_g_per_kwh / 1000)
        return [kwh, kwh * rate.price, kwh * rate.emissions_kg]

    baseline_kwh = day.heat_kwh / baseline.efficiency
    # A resistance heater's losses warmed the room. A gas heater's are taken to leave by the flue.
    lost_kwh = baseline_kwh - day.heat_kwh if baseline.fuel == "electricity" else 0.0
    cooled_kwh = day.heat_kwh - day.electricity_kwh + lost_kwh
    rows = [
        bought(day.electricity_kwh, "electricity", day.while_heating),
        bought(baseline_kwh, baseline.fuel, day.while_drawing),
    ]
    for space, sign in ((economics.space_heating, 1), (economics.space_cooling, -1)):
        if space and day.day in space.dates:
            added_kwh = sign * space.share * cooled_kwh / space.efficiency
            rows.append(bought(added_kwh, space.fuel, day.while_heating))
        else:
            rows.append([0.0, 0.0, 0.0])
    return np.array(rows)


def scale_to_year(by_day: Mapping[date, Floats]) -> tuple[Floats, int]:
    """The sum over 365 days, and how many calendar months had days enough for their own mean.

    The other months take the mean of all the days.
    """
    overall = np.mean(list(by_day.values()), axis=0)
    year, measured = np.zeros_like(overall), 0
    for month in range(1, 13):
        own = [values for day, values in by_day.items() if day.month == month]
        enough = len(own) >= LEAST_DAYS_A_MONTH
        year += calendar.monthrange(2001, month)[1] * (np.mean(own, axis=0) if enough else overall)
        measured += enough
    return year, measured


def payback_years(extra_cost: float, saving_a_year: float) -> float | None:
    """Simple payback, with no interest or rise in prices; None if nothing is saved."""
    return max(extra_cost, 0.0) / saving_a_year if saving_a_year > 0 else None
