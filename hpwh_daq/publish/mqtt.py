"""Live values and daily results over MQTT, with Home Assistant's discovery messages."""

import json
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from hpwh_daq import __version__
from hpwh_daq.config.channel import Channel
from hpwh_daq.config.messaging import Mqtt
from hpwh_daq.config.site import Site
from hpwh_daq.publish.broker import Broker, base_topic, slug
from hpwh_daq.readings.channels import Readings
from hpwh_daq.readings.health import site_health
from hpwh_daq.readings.tables import daily_rows
from hpwh_daq.series import Kind
from hpwh_daq.store.database import Store, StoreError
from hpwh_daq.store.journal import LOGGING, get_state, put_state
from hpwh_daq.times import DAY_MS

_UNKNOWN = "None"  # Home Assistant's word for "no value"
# For each stored unit: Home Assistant's unit and device class, and the factor between the units.
_SENSORS: dict[str, tuple[str, str | None, float]] = {
    "degC": ("°C", "temperature", 1),
    "W": ("W", "power", 1),
    "Wh": ("kWh", "energy", 0.001),
    "L": ("L", "water", 1),
    "L/min": ("L/min", "volume_flow_rate", 1),
    "V": ("V", "voltage", 1),
    "mV": ("mV", "voltage", 1),
    "A": ("A", "current", 1),
    "mA": ("mA", "current", 1),
    "Hz": ("Hz", "frequency", 1),
    "Pa": ("Pa", "pressure", 1),
    "W/m2": ("W/m²", "irradiance", 1),
}


def _sensor(channel: Channel) -> tuple[str, str | None, float]:
    if (channel.role, channel.unit) == ("gas", "L"):
        return "m³", "gas", 0.001
    if channel.unit == "%" and "humidity" in (channel.role or channel.point):
        return "%", "humidity", 1
    return _SENSORS.get(channel.unit, (channel.unit, None, 1))


class Publisher:
    def __init__(self, site: Site, settings: Mqtt, store: Store) -> None:
        self._site = site
        self._settings = settings
        self._store = store
        self._base = base_topic(site, settings)
        self._offline = f"{self._base}/availability", "offline"
        with store.read() as db:
            saved = get_state(db, "mqtt", {})
        self._announced: list[str] = saved.get("announced", [])
        self._totals = _Totals(saved.get("totals", {}), saved.get("timeline", {}))
        self._saved: object = None
        self._broker = Broker(site, settings, self._offline, self._announce)
        self._broker.open()

    def _announce(self) -> None:
        configs = dict(self._discovery()) if self._settings.home_assistant else {}
        for topic in set(self._announced) - configs.keys():
            self._broker.publish(topic, "", retain=True)  # takes a retired channel's entity away
        for topic, config in configs.items():
            self._broker.publish(topic, json.dumps(config), retain=True)
        self._announced = list(configs)
        self._broker.publish(self._offline[0], "online", retain=True)

    def _discovery(self) -> Iterator[tuple[str, dict[str, Any]]]:
        node = f"hpwh-daq_{slug(self._site.name)}"
        device = {"identifiers": [node], "name": self._site.name, "sw_version": __version__}

        def entity(key: str, name: str, topic: str, **more: Any) -> tuple[str, dict[str, Any]]:
            component = "binary_sensor" if key == "problem" else "sensor"
            return f"{self._settings.discovery_prefix}/{component}/{node}/{key}/config", {
                "name": name,
                "unique_id": f"{node}_{key}",
                "state_topic": f"{self._base}/{topic}",
                "availability_topic": self._offline[0],
                "device": device,
                **{field: value for field, value in more.items() if value is not None},
            }

        for name, channel in self._site.channels.items():
            unit, device_class, _ = _sensor(channel)
            state_class = "measurement"
            if channel.kind is Kind.AMOUNT:
                state_class = "total" if _is_signed(channel) else "total_increasing"
            yield entity(
                f"channel_{slug(name)}",
                name,
                f"channel/{slug(name)}",
                unit_of_measurement=unit,
                device_class=device_class,
                state_class=state_class,
            )
        template = "{{ value_json.cop }}"
        yield entity(
            "cop", "Daily COP", "daily", value_template=template, state_class="measurement"
        )
        yield entity("problem", "Problem", "problem", device_class="problem")

    def publish(self, now_ms: int) -> None:
        """Send what has been committed. Raises Failure while the broker is out of reach."""
        with self._store.read() as db:
            health = site_health(self._site, db, now_ms)
            totals = self._totals.advance(Readings(self._site, db), now_ms)
            days = [
                row for row in daily_rows(db, now_ms - 2 * DAY_MS, now_ms) if not row["running"]
            ]
        # Before they are published, so that no restart can make a total fall.
        if (totals, self._announced) != self._saved:
            self._save(totals)
        self._broker.require_connection()
        for latest in health.channels:
            channel = self._site.channels[latest.channel]
            value = totals.get(channel.name, latest.value) if latest.state == "ok" else None
            payload = _UNKNOWN if value is None else f"{value * _sensor(channel)[2]:.10g}"
            self._broker.publish(f"{self._base}/channel/{slug(channel.name)}", payload)
        self._broker.publish(f"{self._base}/problem", "OFF" if health.healthy else "ON")
        if days:
            self._broker.publish(f"{self._base}/daily", json.dumps(days[-1]), retain=True)

    def _save(self, totals: dict[str, float]) -> None:
        with suppress(StoreError):
            with self._store.write() as db:
                put_state(db, "mqtt", {"announced": self._announced, **vars(self._totals)})
            self._saved = totals, self._announced

    def close(self) -> None:
        self._broker.close(self._offline)


def _is_signed(channel: Channel) -> bool:
    return bool(channel.counter and channel.counter.signed)


class _Totals:
    """The sum of each amount channel's usable readings since MQTT was turned on."""

    def __init__(self, totals: dict[str, list[float]], timeline: dict[str, Any]) -> None:
        self.totals = totals  # by channel id: [counted until this stamp, the sum]
        self.timeline = timeline

    def advance(self, readings: Readings, now_ms: int) -> dict[str, float]:
        self._follow(get_state(readings.db, LOGGING, {}).get("timeline", {}))
        found = {}
        for name, channel in readings.site.channels.items():
            if channel.kind is not Kind.AMOUNT or name not in readings.extents:
                continue
            last_ms = min(readings.extents[name][1], now_ms + DAY_MS)
            entry = self.totals.setdefault(str(readings.channels[name].id), [last_ms, 0.0])
            for piece in readings.pieces(*readings.covered(int(entry[0]), last_ms)):
                span = piece.start_ms, piece.end_ms
                new = readings.channel(name, *span).between(*span)
                amounts = new.usable().value
                entry[1] += float((amounts if _is_signed(channel) else amounts.clip(0)).sum())
                entry[0] = int(new.time_ms.max(initial=int(entry[0])))
            found[name] = entry[1]
        return found

    def _follow(self, timeline: dict[str, Any]) -> None:
        """Readings that move to their true time must not be counted again."""
        old, self.timeline = self.timeline, timeline
        if old.get("unverified_since_ms") is not None and old["boot_id"] == timeline.get("boot_id"):
            for entry in self.totals.values():
                if entry[0] > old["unverified_since_ms"]:
                    entry[0] += round(timeline["offset_ms"] - old["offset_ms"], -3)
