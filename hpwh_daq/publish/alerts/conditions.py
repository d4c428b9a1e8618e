"""What is worth an alert, judged from the database."""

from dataclasses import dataclass, field

import numpy as np
from sqlalchemy import Connection

from hpwh_daq.analysis.timeline import totals_over
from hpwh_daq.config.messaging import AlertKind, Alerts
from hpwh_daq.config.site import Site
from hpwh_daq.readings.channels import Readings
from hpwh_daq.readings.health import Health
from hpwh_daq.readings.minutes import load_minutes
from hpwh_daq.times import DAY_MS, MINUTE_MS, span_text

KIND_OF_CONCERN: dict[str, AlertKind] = {
    "device": "device_silent",
    "channel": "device_silent",
    "finding": "sensor_flagged",
    "sensor": "sensor_flagged",
    "disk": "disk_low",
    "storage": "storage",
    "job": "storage",
    "site_file": "site_file",
    "clock": "clock_unverified",
    "result": "doubtful_results",
}
_LEAK_STEP_MS = 15 * MINUTE_MS  # a drip of 0.1 L/h gives a turbine meter a pulse in each
_LEAST_HEATING_WH = 500.0  # in a day, to judge by

Key = tuple[AlertKind, str]  # what is wrong, and with what


@dataclass
class Conditions:
    holding: dict[Key, str] = field(default_factory=dict)  # with a message
    # A leak has not stopped just because its meter has.
    unknown: set[Key] = field(default_factory=set)

    def __or__(self, other: "Conditions") -> "Conditions":
        return Conditions(self.holding | other.holding, self.unknown | other.unknown)


def of_health(health: Health) -> Conditions:
    found = Conditions()
    for concern in health.concerns:
        kind = KIND_OF_CONCERN.get(concern.kind)
        if kind and (concern.serious or kind == "clock_unverified"):
            found.holding[kind, concern.subject] = f"{concern.subject}: {concern.message}"
    for channel in health.channels:
        if channel.state == "stale":
            found.unknown |= {
                ("sensor_flagged", channel.channel),
                ("device_silent", channel.channel),
            }
    return found


def of_flow(readings: Readings, settings: Alerts, now_ms: int) -> Conditions:
    key: Key = "continuous_flow", "water"
    steps = round(settings.leak_after * 1000 / _LEAK_STEP_MS)
    edges_ms = now_ms - _LEAK_STEP_MS * np.arange(steps, -1, -1, dtype=np.int64)
    flow = readings.role("water_flow", int(edges_ms[0]), now_ms)
    if flow is None:
        return Conditions()
    flow = flow.usable()
    litres, measured_ms = totals_over(
        flow[flow.duration_ms <= _LEAK_STEP_MS], edges_ms[:-1], edges_ms[1:]
    )
    watched = measured_ms > _LEAK_STEP_MS / 2
    if (litres[watched] <= 0).any():
        return Conditions()
    if not watched.all():
        return Conditions(unknown={key})
    length = span_text(steps * _LEAK_STEP_MS)
    return Conditions(
        {key: f"hot water has run for {length} ({litres.sum():.0f} L): is there a leak?"}
    )


def of_elements(readings: Readings, now_ms: int) -> Conditions:
    key: Key = "element_only", "heater"
    _, states = load_minutes(readings, now_ms - DAY_MS, now_ms, ())
    element_wh, heat_pump_wh = np.nansum(states.element_wh), np.nansum(states.heat_pump_wh)
    if heat_pump_wh > max(0.03 * element_wh, 50):
        return Conditions()
    if element_wh < _LEAST_HEATING_WH or np.isfinite(states.element_wh).sum() < 12 * 60:
        return Conditions(unknown={key})
    used = f"{element_wh / 1000:.1f} kWh"
    return Conditions({key: f"only the elements heated in the last 24 h ({used}): check the mode"})


def of_upload(settings: Alerts, last_ms: int, now_ms: int) -> Conditions:
    if now_ms - last_ms <= settings.upload_behind_after * 1000:
        return Conditions()
    return Conditions({("upload_behind", "upload"): f"none for {span_text(now_ms - last_ms)}"})


def of_drift(site: Site, db: Connection) -> Conditions:
    from hpwh_daq.questions.drift import drift_alerts  # a heavy import, which `ignore` can spare
    from hpwh_daq.questions.study import Study

    found = drift_alerts(Study(site, db))
    return Conditions({("performance_drift", what): str(text) for what, text in found.items()})
