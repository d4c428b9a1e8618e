"""The tank's energy balance, and from it the heat pump's own COP (Amirirad 2016, eq. 4-3, 4-13)."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from hpwh_daq.analysis.frame import Frame
from hpwh_daq.analysis.protocol import KJ_PER_WH, WATER_KJ_PER_L_K
from hpwh_daq.analysis.states import States, stretches
from hpwh_daq.config.units import Number
from hpwh_daq.series import Floats, Ints

# Where the flow meter is, for a density that follows temperature. None keeps the protocol's.
MeterAt = Literal["inlet", "outlet"] | None
BALANCE_ROLES = ("water_flow", "water_in", "water_out", "tank", "ambient")
_START_UP_MIN = 10
_PROTOCOL_KG_M3 = 998.0


def density_kg_m3(celsius: Number) -> Number:
    return 1000 * (1 - (celsius - 4) ** 2 / (119_000 + 1365 * celsius - 4 * celsius**2))


def drawn_kj(frame: Frame, meter_at: MeterAt = None) -> Floats:
    """The heat drawn in each minute. One mass passes through, weighed where it is metered."""
    if meter_at is None:
        return frame["heat_kj"]
    kg_m3 = density_kg_m3(frame["water_in" if meter_at == "inlet" else "water_out"])
    return frame["heat_kj"] * np.nan_to_num(kg_m3 / _PROTOCOL_KG_M3, nan=1.0)


def stored_kj(volume_l: float, before_c: Floats, after_c: Floats, meter_at: MeterAt) -> Floats:
    """The heat that the tank gained."""
    gain_kj = volume_l * WATER_KJ_PER_L_K * (after_c - before_c)
    if meter_at is None:
        return gain_kj
    return gain_kj * density_kg_m3((before_c + after_c) / 2) / _PROTOCOL_KG_M3


@dataclass(frozen=True)
class Steps:
    """Steps in which the compressor ran throughout, past its start-up, with nothing missing."""

    rows: Ints  # each step's rows of the frame, one step in each line
    time_ms: Ints  # the end of each
    drawn_kj: Floats
    stored_kj: Floats
    loss_kj: Floats
    element_kj: Floats
    electricity_kj: Floats  # the heat pump's

    def __len__(self) -> int:
        return len(self.time_ms)

    @property
    def heat_kj(self) -> Floats:
        return self.drawn_kj + self.stored_kj + self.loss_kj - self.element_kj

    @property
    def cop(self) -> Floats:
        return self.heat_kj / self.electricity_kj

    def mean(self, column: Floats) -> Floats:
        """Each step's mean of a column of the frame, such as `tank` or the wet bulb."""
        return np.asarray(column[self.rows].mean(axis=1))


def heat_pump_steps(
    frame: Frame,
    states: States,
    tank_volume_l: float,
    ua_kj_per_h_k: float,
    step_min: int = 15,
    meter_at: MeterAt = None,
) -> Steps:
    """Minutes with an element count only if it is sub-metered: a guess would swamp the rest.

    A UA of 0 leaves the tank's loss out, and then no `ambient` is needed.
    """
    running = states.compressor_on & (states.metered | ~states.element_on)
    # The last minute of a run is partial.
    starts = [
        np.arange(first + _START_UP_MIN, stop - step_min, step_min)
        for first, stop in stretches(running).tolist()
    ]
    rows = np.concatenate([np.empty(0, np.int64), *starts])[:, None] + np.arange(step_min)
    tank_c = frame["tank"]
    # A row holds its minute's mean, so the temperature at a step's edge lies between two rows.
    before_c, after_c = ((tank_c[at] + tank_c[at + 1]) / 2 for at in (rows[:, 0] - 1, rows[:, -1]))
    above_room_k = (tank_c - frame["ambient"])[rows].mean(axis=1) if ua_kj_per_h_k else 0 * after_c
    parts = (
        drawn_kj(frame, meter_at)[rows].sum(axis=1),
        stored_kj(tank_volume_l, before_c, after_c, meter_at),
        ua_kj_per_h_k * above_room_k * step_min / 60,
        states.element_wh[rows].sum(axis=1) * KJ_PER_WH,
        states.heat_pump_wh[rows].sum(axis=1) * KJ_PER_WH,
    )
    known = ~np.isnan(np.sum(parts, axis=0))
    return Steps(rows[known], frame.time_ms[rows[known, -1]], *(part[known] for part in parts))
