"""The results of a run of consecutive days, each from its own readings. See also `verdicts`."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import date
from functools import partial
from itertools import groupby
from typing import NamedTuple

import numpy as np

from hpwh_daq.analysis.air import site_pressure_pa
from hpwh_daq.analysis.balance import BALANCE_ROLES, day_balances
from hpwh_daq.analysis.daily import DayInputs, Setting, summarise_days
from hpwh_daq.analysis.day_profile import profiles
from hpwh_daq.analysis.draws import draw_spans
from hpwh_daq.analysis.frame import Frame
from hpwh_daq.analysis.lag import COARSE_MS
from hpwh_daq.analysis.meter import counting_step, meter_day
from hpwh_daq.analysis.protocol import KJ_PER_WH, USUAL_KJ_PER_L
from hpwh_daq.analysis.small import median
from hpwh_daq.analysis.states import States
from hpwh_daq.analysis.timeline import Spans, gaps, lengths_ms, overlapping, touch
from hpwh_daq.analysis.witness import moments, plumbing
from hpwh_daq.analysis.witness.evidence import measure
from hpwh_daq.analysis.witness.tank import Tank
from hpwh_daq.notes import Note
from hpwh_daq.readings.channels import Readings
from hpwh_daq.readings.minutes import TANK_EXTREMES, load_minutes
from hpwh_daq.rollup.meters import Meters
from hpwh_daq.rollup.periods import LOOKBACK_MS, MARGIN_MS, standby_periods
from hpwh_daq.rows import Day, Standby
from hpwh_daq.series import Flag, Ints, Kind, Series
from hpwh_daq.times import DAY_MS, MINUTE_MS, to_datetime

RUNNING_MS = 15 * MINUTE_MS  # data this fresh is taken to be still coming
_ROLES = *BALANCE_ROLES, *TANK_EXTREMES, "recirculation_electricity"
# A day with a meter that is known to be wrong is no evidence about the days around it.
_OBJECTIONS = {*moments.CONTRADICTIONS, "negative_load", "running_total"}


def compute(
    readings: Readings, days: Sequence[date], now_ms: int
) -> tuple[list[Day], list[Standby]]:
    calendar, results, periods = readings.site.calendar, list[Day](), list[Standby]()

    def heat_is_metered(day: date) -> bool:
        return readings.heat_is_metered(calendar.start_ms(day), calendar.end_ms(day))

    for metered, some in groupby(days, heat_is_metered):
        found = _compute(_Piece(readings, list(some), heat_is_metered=metered), now_ms)
        results, periods = results + found[0], periods + found[1]
    return results, periods


def _compute(piece: "_Piece", now_ms: int) -> tuple[list[Day], list[Standby]]:
    readings = piece.readings
    span = piece.days[0].start_ms, piece.days[-1].end_ms
    element_ms = piece.frame.time_ms[piece.states.element_on].tolist()
    running_ms = now_ms - RUNNING_MS
    periods = list(
        standby_periods(readings, span, element_ms, piece.objections, piece.steps, running_ms)
    )
    summed = iter(piece.summed(now_ms))
    with_ua = {period.day for period in periods if period.accepted}
    return [
        day
        for alike, days in piece.runs
        for day in piece.described(alike, [next(summed) for _ in days], with_ua)
    ], periods


class _Alike(NamedTuple):
    """What days must have in common to go through the tank's checks together."""

    minutes: int
    thickest: float
    row_min: int
    steps: moments.Steps
    air_role: str


class _Piece:
    """The readings of some days. A day's result does not depend on which others are loaded."""

    def __init__(self, readings: Readings, days: Sequence[date], *, heat_is_metered: bool) -> None:
        self.readings, self.site = readings, readings.site
        calendar = self.site.calendar
        self.days = [
            Day(day=d, start_ms=calendar.start_ms(d), end_ms=calendar.end_ms(d)) for d in days
        ]
        span = self.days[0].start_ms - LOOKBACK_MS, self.days[-1].end_ms + MARGIN_MS
        self.frame, self.states = load_minutes(readings, *span, _ROLES)
        self.roles = "heat_drawn" if heat_is_metered else "water_flow", "heater_electricity"
        self.checks = Meters(readings, self.roles, span)
        volume, electricity = (readings.role(role, *span) for role in self.roles)
        self.water = readings.role("water_flow", *span) if heat_is_metered else None
        if heat_is_metered and volume is not None:
            volume = volume.with_values(volume.value * KJ_PER_WH / USUAL_KJ_PER_L)
            if self.water is None:  # the tank needs to know when it was drawn from
                flow = {"water_flow": self.frame["heat_kj"] / USUAL_KJ_PER_L}
                self.frame = Frame(self.frame.time_ms, {**self.frame.columns, **flow})
        # Only those around draws matter, and a day of fast scans is megabytes.
        draws = draw_spans(volume, 10 * MINUTE_MS)
        pipes = (readings.role(role, *span) for role in ("water_in", "water_out"))
        t_in, t_out = (p and p[touch(p, draws) | (p.duration_ms >= COARSE_MS)] for p in pipes)
        top = Series.of(self.frame.time_ms, MINUTE_MS, self.frame["tank_top"])
        top = top[:0] if readings.serving("tank_mean", *span) else top  # a mean is no top
        self.inputs = DayInputs(
            volume,
            electricity,
            t_in,
            t_out,
            top[~np.isnan(top.value)],
            heat_is_metered=heat_is_metered,
        )
        self.meters = [(meter or Series.empty()).usable() for meter in (volume, electricity)]
        self._holes = np.concatenate([gaps(meter, *span) for meter in self.meters])
        # Other loops may heat or cool the tank of a combined system.
        self.has_witness = self.site.sections.system is None
        # Not functools.cache: its cycle would keep all these readings until a full collection.
        self._steps: dict[date, moments.Steps] = {}
        self.runs = [(alike, list(days)) for alike, days in groupby(self.days, self._alike)]
        self._contradicted_ms = [
            found for run in self.runs if self.has_witness for found in self._contradictions(*run)
        ]

    def _alike(self, day: Day) -> _Alike:
        readings, span = self.readings, (day.start_ms, day.end_ms)
        layers = readings.layers([sensor.name for sensor in readings.tank_sensors(*span)])
        lengths = (meter.between(*span).duration_ms for meter in self.meters)
        row_ms = max(median(length_ms) if len(length_ms) else 0 for length_ms in lengths)
        rows = self.frame.rows(*span)
        return _Alike(
            minutes=rows.stop - rows.start,
            # Nobody knows how many sensors are behind a mean that comes ready made.
            thickest=layers.thickest if len(layers.shares) > 1 else 0.5,
            row_min=max(round(row_ms / MINUTE_MS), 1),
            steps=self.steps(day.day),
            # A constant that stands in for a sensor is no measure of the air.
            air_role=next((r for r in ("air_in", "ambient") if readings.serving(r, *span)), ""),
        )

    def _tank(self, alike: _Alike, frame: Frame, states: States) -> Tank:
        volume_l = self.site.sections.heater.volume_l or math.nan
        return Tank(frame, states, volume_l, alike.thickest, alike.row_min)

    def _counts(self, role: str, start_ms: int, end_ms: int) -> bool:
        return any(c.kind is Kind.AMOUNT for c in self.readings.serving(role, start_ms, end_ms))

    def steps(self, day: date) -> moments.Steps:
        if day not in self._steps:
            self._steps[day] = self._find_steps(day)
        return self._steps[day]

    def _find_steps(self, day: date) -> moments.Steps:
        span = self.site.calendar.start_ms(day) - LOOKBACK_MS, self.site.calendar.end_ms(day)
        # One short draw looks like a lump, but no heater takes its day's energy in one reading.
        litres, wh = (
            counting_step(meter.between(*span), fewest) if self._counts(role, *span) else 0.0
            for role, meter, fewest in zip(self.roles, self.meters, (3, 1), strict=True)
        )
        if self.inputs.heat_is_metered and self._counts("heat_drawn", *span):
            litres = litres or self._heat_step_wh(span) * KJ_PER_WH / USUAL_KJ_PER_L
        return moments.Steps(litres, wh)

    def _heat_step_wh(self, span: tuple[int, int]) -> float:
        """Most heat meters count whole kWh, which a day of little use does not show."""
        if (self.meters[0].between(*span).value > 0).sum() >= 3:
            return 0.0
        week = self.readings.usable("heat_drawn", span[1] - 7 * DAY_MS, span[1])
        return counting_step(week, 1) if week.value.any() else 1000.0

    def _contradictions(self, alike: _Alike, days: list[Day]) -> Iterator[tuple[str, Ints]]:
        # In longer rows the checks look past a day's margin, and must not find more there.
        together = moments.ahead_min(alike.row_min) * MINUTE_MS <= MARGIN_MS
        for some in [days] if together else [[day] for day in days]:
            start_ms, end_ms = some[0].start_ms, some[-1].end_ms
            rows = self.frame.rows(start_ms - LOOKBACK_MS, end_ms + MARGIN_MS)
            tank = self._tank(alike, self.frame, self.states)[rows]
            found = moments.contradictions(tank, alike.steps)
            if self.site.sections.heater.recirculation:
                del found["unmetered_draw"]
            for code, ms in found.items():
                if len(inside_ms := ms[(ms > start_ms) & (ms <= end_ms)]):
                    yield code, inside_ms

    def objections(self, start_ms: int, end_ms: int) -> list[Note]:
        first_ms: dict[str, int] = {}
        for code, ms in self._contradicted_ms:
            if len(inside_ms := ms[(ms > start_ms) & (ms <= end_ms)]):
                first_ms.setdefault(code, int(inside_ms[0]))
        return [
            Note(
                code, moments.CONTRADICTIONS[code], clock=f"{to_datetime(ms, self.site.zone):%H:%M}"
            )
            for code, ms in first_ms.items()
        ]

    def _outages(self, day: Day) -> list[moments.Outage]:
        def holes(found: Spans) -> Spans:
            # A tank cannot speak for a shorter one.
            return overlapping(found[lengths_ms(found) > 2 * MINUTE_MS], day.start_ms, day.end_ms)

        own = day.start_ms, day.end_ms
        if not (self.has_witness and len(self._holes) and len(holes(self._holes.clip(*own)))):
            return []
        # One may reach far into the day before or after, but few days have any.
        span = day.start_ms - moments.LONGEST_STILL_MS, day.end_ms + moments.LONGEST_STILL_MS
        found = np.concatenate([gaps(self.readings.usable(r, *span), *span) for r in self.roles])
        found = holes(np.unique(found, axis=0))
        found = found[(found[:, 0] > span[0]) & (found[:, 1] < span[1])]
        if not len(found):
            return []
        span = int(found.min()) - LOOKBACK_MS, int(found.max()) + MARGIN_MS
        tank = self._tank(self._alike(day), *load_minutes(self.readings, *span, _ROLES))
        return list(moments.outages(tank, found))

    def summed(self, now_ms: int) -> list[Day]:
        settings = [self._setting(day) for day in self.days]
        days = summarise_days(settings, self.inputs)
        return [self._closed(d, s.objections, now_ms) for d, s in zip(days, settings, strict=True)]

    def _setting(self, day: Day) -> Setting:
        readings, span = self.readings, (day.start_ms, day.end_ms)
        flow = readings.serving(self.roles[0], *span)
        return Setting(
            day=day,
            steps=self.steps(day.day),
            outages=self._outages(day),
            flow_is_rate=not any(channel.kind is Kind.AMOUNT for channel in flow),
            flow_is_polled=any(readings.is_polled(channel.name) for channel in flow),
            errors_at=partial(readings.errors, *span),
            objections=[*self.checks.objections(*span), *self.objections(*span)],
        )

    def _closed(self, result: Day, objections: Sequence[Note], now_ms: int) -> Day:
        span = result.start_ms, result.end_ms
        if self.inputs.heat_is_metered:
            water = meter_day(self.water or Series.empty(), *span, 0.0)
            whole = water.total is not None and water.problem is None
            result = replace(result, volume_l=water.total or 0.0 if whole else math.nan)
        # An imported day can be whole ahead of the clock.
        ends = result.status != "incomplete" and self.readings.extent(span[1] - 1) is not None
        if span[0] <= now_ms < span[1] and not ends:
            reasons = Note("running", "the day is still running"), *objections
            result = replace(result.without_cop(), running=True, reasons=reasons)
        return result

    def described(self, alike: _Alike, days: list[Day], with_ua: set[date]) -> Iterator[Day]:
        """With what their minutes show."""
        sections = self.site.sections
        firsts = np.array([self.frame.rows(day.start_ms, day.end_ms).start for day in days])
        tank = self._tank(alike, self.frame, self.states)[
            firsts[:, None] + np.arange(alike.minutes)
        ]
        pressure_pa = site_pressure_pa(sections.survey.elevation)
        for day, evidence, warnings, balance, profile in zip(
            days,
            self._evidence(days, tank, alike.steps),
            plumbing.warnings(sections.heater, tank),
            day_balances(tank.frame, tank.states, tank.volume_l, pressure_pa),
            profiles(days, tank.frame, tank.states, self.site.zone, alike.air_role),
            strict=True,
        ):
            notes = (
                *warnings,
                *self.checks.warnings(day.start_ms, day.end_ms),
                *day.notes,
                *self._notes(day, day.day in with_ua),
            )
            yield replace(day, notes=notes, evidence=evidence, balance=balance, **profile)

    def _evidence(
        self, days: list[Day], tank: Tank, steps: moments.Steps
    ) -> Iterator[dict[str, float] | None]:
        drawn_kj = np.array([day.q_draws_kj for day in days])
        used_kj = np.array([math.nan if d.status == "incomplete" else d.w_input_kj for d in days])
        for day, found in zip(days, measure(tank, drawn_kj, used_kj, steps.litres), strict=True):
            figures = {name: round(x, 4) for name, x in vars(found).items() if math.isfinite(x)}
            objected = any(reason.code in _OBJECTIONS for reason in day.reasons)
            yield figures if self.has_witness and not objected else None

    def _notes(self, day: Day, has_ua: bool) -> Iterator[Note]:
        yield from self.readings.stand_ins("water_in", "water_out", *["ambient"] * has_ua)
        system = self.site.sections.system
        if system is not None and (system.loops or len(system.meters(self.site)) > 1):
            text = "COP counts only the heater's own meter: see `hpwh-daq system`"
            yield Note("part_of_system", text)
        if self.meters[0].between(day.start_ms, day.end_ms).has(Flag.UNVERIFIED_TIME).any():
            yield Note("clock_unverified", "the clock was not verified")
