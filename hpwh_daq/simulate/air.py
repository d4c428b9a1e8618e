"""Moist air for the model, by quick formulas that share nothing with the analysis."""

import math


def saturation_pa(celsius: float) -> float:
    """Magnus's formula."""
    return 611.2 * math.exp(17.62 * celsius / (243.12 + celsius))


def dew_point_c(vapour_pa: float) -> float:
    if not vapour_pa > 0:
        return math.nan
    log = math.log(vapour_pa / 611.2)
    return 243.12 * log / (17.62 - log)


def wet_bulb_c(celsius: float, humidity: float) -> float:
    """The psychrometer's equation at sea level, by a few steps of Newton's method."""
    vapour_pa, wet_c = saturation_pa(celsius) * humidity / 100, celsius
    for _ in range(4):
        saturated_pa = saturation_pa(wet_c)
        slope = saturated_pa * 4284 / (243.12 + wet_c) ** 2 + 66
        wet_c -= (saturated_pa - 66 * (celsius - wet_c) - vapour_pa) / slope
    return wet_c
