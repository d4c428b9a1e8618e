"""The heater's surroundings: a garage in a continental climate, or a test chamber."""

import math
from dataclasses import dataclass

from hpwh_daq.simulate import air

_MEAN_F, _SWING_F = 50.0, 45.0  # of the monthly outdoor means


@dataclass(frozen=True)
class Climate:
    room_c: float
    room_humidity: float
    mains_c: float
    outdoor_c: float
    outdoor_humidity: float
    solar_w_m2: float

    @property
    def vapour_pa(self) -> float:
        return air.saturation_pa(self.room_c) * self.room_humidity / 100


CHAMBER = Climate(19.7, 50, 14.4, 19.7, 50, 0)  # the UEF test's conditions


def mains_c(day_of_year: float) -> float:
    """Burch and Christensen's formula, which is in Fahrenheit and degrees."""
    ratio, lag = 0.4 + 0.01 * (_MEAN_F - 44), 35 - (_MEAN_F - 44)
    angle = math.radians(0.986 * (day_of_year - 15 - lag) - 90)
    return (_MEAN_F + 6 + ratio * _SWING_F / 2 * math.sin(angle) - 32) / 1.8


def garage(local_s: float, draughty: bool = False) -> Climate:
    """At a local time in seconds since 1970. A `draughty` one takes the weather's whole swing."""
    days = local_s / 86_400
    season = -math.cos(2 * math.pi * (days % 365.2425 - 15) / 365.2425)
    daily = -math.cos(2 * math.pi * (days - 4 / 24))
    weather = math.sin(days * 1.1) + 0.6 * math.sin(days * 0.47)
    outdoor_c = 10 + 12.5 * season + 6 * daily + 3 * weather
    return Climate(
        room_c=19 + 5 * season + 1.2 * daily + (3 if draughty else 1) * weather,
        room_humidity=48 + 8 * season - 3 * daily + 5 * math.sin(days * 0.8),
        mains_c=mains_c(days % 365.2425 + 1),
        outdoor_c=outdoor_c,
        outdoor_humidity=55 - 18 * daily,
        solar_w_m2=max((750 + 200 * season) * -math.cos(2 * math.pi * days), 0.0),
    )
