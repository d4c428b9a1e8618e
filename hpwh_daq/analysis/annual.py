"""A year from part of one: temperature bins weighted by their hours (Minea 2003, section 4.1)."""

import csv
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from hpwh_daq.config.units import parse_quantity
from hpwh_daq.series import Floats

YEAR_H = 8760
BIN_K = 2.0
_LEAST_DAYS_A_BIN = 3
_LEAST_RANGE_K = 4.0  # of the days' temperatures, to fit a trend
_EPW_HEADER_LINES, _EPW_DRY_BULB = 8, 6


def read_year(text: str) -> tuple[Floats, Floats]:
    """Temperatures and their hours, from an EPW file or lines of `temperature[,hours]`.

    A year of hourly values becomes daily means, like the measured days. Raises ValueError.
    """
    try:
        lines = list(enumerate(csv.reader(text.splitlines()), 1))
    except csv.Error as error:
        raise ValueError(str(error)) from None
    rows = [(number, row) for number, row in lines if "".join(row).strip()]
    if text.startswith("LOCATION"):
        rows = [(n, row[_EPW_DRY_BULB : _EPW_DRY_BULB + 1]) for n, row in rows[_EPW_HEADER_LINES:]]
    elif rows and rows[0][1][0].strip()[:1].isalpha():
        rows = rows[1:]
    table = []
    for number, row in rows:
        try:
            if len(row) != len(rows[0][1]) or len(row) not in (1, 2):
                raise ValueError
            cell = row[0].strip()
            celsius = parse_quantity(cell, "degC") if cell[-1:].isalpha() else float(cell)
            table.append((celsius, float(row[1]) if row[1:] else 1.0))
            if not (-70 <= celsius <= 60 and 0 <= table[-1][1] <= 8784):
                raise ValueError
        except ValueError:
            raise ValueError(
                f"line {number} is not an air temperature (°C, or as '50 F') with optional hours"
            ) from None
    celsius_all, hours = np.reshape(table, (-1, 2)).T
    if rows and len(rows[0][1]) == 1:
        if len(table) not in (365, 366, 8760, 8784):
            raise ValueError(f"{len(table)} values are not a year of days or of hours")
        celsius_all = celsius_all.reshape(-1, max(len(table) // 365, 1)).mean(axis=1)
        hours = np.full(len(celsius_all), 24.0)
    if abs(hours.sum() / YEAR_H - 1) > 0.01:
        raise ValueError(f"the hours add up to {hours.sum():g}, and a year has {YEAR_H}")
    return celsius_all, hours


def _trend(x: Floats, y: Floats, weight: Floats, at: float) -> float:
    """A straight line's value; the mean where the slope is not clear of the scatter."""
    mean_x, mean_y = (float(np.average(v, weights=weight)) for v in (x, y))
    if np.ptp(x[weight > 0]) < _LEAST_RANGE_K:
        return mean_y
    spread = weight @ (x - mean_x) ** 2
    slope = weight @ ((x - mean_x) * (y - mean_y)) / spread
    variance = weight @ (y - mean_y - slope * (x - mean_x)) ** 2 / (len(x) - 2) / spread
    return mean_y + float(slope) * (at - mean_x) if slope**2 > 4 * variance else mean_y


def annual_bins(
    day_c: Floats, day_heat_kj: Floats, day_used_kj: Floats, year_c: Floats, year_h: Floats
) -> Iterator[dict[str, Any]]:
    """A bin with three measured days takes their means. Any other follows the trend of all days."""
    day_bin, year_bin = np.floor(day_c / BIN_K), np.floor(year_c / BIN_K)
    year_h = year_h * YEAR_H / year_h.sum()
    day_cop = day_heat_kj / day_used_kj
    for number in np.unique(year_bin[year_h > 0]).tolist():
        measured, due = day_bin == number, year_bin == number
        hours = float(year_h[due].sum())
        if measured.sum() >= _LEAST_DAYS_A_BIN:
            basis = "measured"
            heat_kj, used_kj = day_heat_kj[measured].mean(), day_used_kj[measured].mean()
        else:
            basis = "interpolated" if day_bin.min() <= number <= day_bin.max() else "extrapolated"
            celsius = float(np.average(year_c[due], weights=year_h[due]))
            # Far out, a line would end in no hot water or in a heater worse than an element.
            heat_kj = _trend(day_c, day_heat_kj, np.ones(len(day_c)), celsius)
            heat_kj = max(heat_kj, day_heat_kj.mean() / 2)
            floor = min(0.9, day_heat_kj.sum() / day_used_kj.sum())
            used_kj = heat_kj / max(_trend(day_c, day_cop, day_used_kj, celsius), floor)
        yield {
            "from_c": number * BIN_K,
            "to_c": (number + 1) * BIN_K,
            "hours": hours,
            "days_measured": int(measured.sum()),
            "basis": basis,
            "q_draws_kwh": float(heat_kj) / 3600 * hours / 24,
            "w_input_kwh": float(used_kj) / 3600 * hours / 24,
            "cop": float(heat_kj / used_kj) if used_kj > 0 else math.nan,
        }
