"""Platinum resistance thermometers by the Callendar-Van Dusen equation of IEC 60751."""

import math

NOMINAL_OHM = {"pt100": 100.0, "pt1000": 1000.0}  # at 0 °C

_A, _B, _C = 3.9083e-3, -5.775e-7, -4.183e-12
# The standard's range, with room for the rounding of its tables.
_LOWEST_C, _HIGHEST_C = -200.02, 850.02


def _ratio(celsius: float) -> float:
    below_zero = _C * (celsius - 100) * celsius**3 if celsius < 0 else 0.0
    return 1 + _A * celsius + _B * celsius**2 + below_zero


_LOWEST_RATIO, _HIGHEST_RATIO = _ratio(_LOWEST_C), _ratio(_HIGHEST_C)


def to_ohm(celsius: float, nominal_ohm: float) -> float:
    """NaN outside -200 to 850 °C."""
    return nominal_ohm * _ratio(celsius) if _LOWEST_C <= celsius <= _HIGHEST_C else math.nan


def to_celsius(ohm: float, nominal_ohm: float) -> float:
    """NaN outside -200 to 850 °C."""
    ratio = ohm / nominal_ohm
    if not _LOWEST_RATIO <= ratio <= _HIGHEST_RATIO:
        return math.nan
    celsius = (math.sqrt(_A**2 - 4 * _B * (1 - ratio)) - _A) / (2 * _B)
    if celsius < 0:
        for _ in range(3):  # Newton's method brings in the C term
            slope = _A + 2 * _B * celsius + _C * (4 * celsius - 300) * celsius**2
            celsius -= (_ratio(celsius) - ratio) / slope
    return celsius
