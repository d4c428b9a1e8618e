"""Days whose results can be worked out by hand.

From 04:00, in minutes: a 10 min draw at 180 (60 L, 10 to 50 degC), heating at 500 W from 190 to
430, and a second draw at 1030 that sets off heating from 1040 to 1280. Idle power is 5 W. In
standby the tank falls 0.005 K a minute from 52 degC, in a room at 20 degC.
"""

import numpy as np

VOLUME_L = 120.0
HEAT_KJ = 120 * 0.998 * 4.182 * 40  # 20033.5
ELECTRICITY_KJ = (480 * 500 + 960 * 5) * 0.06  # 14688
COP = HEAT_KJ / ELECTRICITY_KJ
# From minute 440 to 1030: 2.95 K in 9.83 h, at a mean of 50.475 degC.
UA = 170.3 * 0.998 * 4.182 * 2.95 / (590 / 60 * 30.475)

CHANNELS = {
    "power": ("W", "heater_electricity"),
    "flow": ("L/min", "water_flow"),
    "inlet": ("degC", "water_in"),
    "outlet": ("degC", "water_out"),
    "upper": ("degC", "tank"),
    "lower": ("degC", "tank"),
    "room": ("degC", "ambient"),
}


def days(count=1, per_minute=1):
    minute = (np.arange(count * 1440 * per_minute) % (1440 * per_minute) + 1) / per_minute

    def during(*spans):
        return np.any([(minute > start) & (minute <= end) for start, end in spans], axis=0)

    drawing = during((180, 190), (1030, 1040))
    knots = {0: 51.2, 180: 50.3, 190: 40, 430: 52, 1030: 49, 1040: 40, 1280: 52, 1440: 51.2}
    tank = np.interp(minute, list(knots), list(knots.values()))
    return {
        "power": np.where(during((190, 430), (1040, 1280)), 500.0, 5.0),
        "flow": drawing * 6.0,
        "inlet": np.where(drawing, 10.0, 20.0),
        "outlet": np.where(drawing, 50.0, 20.0),
        "upper": tank + 1,
        "lower": tank - 1,
        "room": np.full(len(minute), 20.0),
    }
