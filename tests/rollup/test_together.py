"""A month's days go through the checks together, and none may take anything from another."""

import numpy as np
import pytest

from hpwh_daq.config.load import load_site
from hpwh_daq.readings.channels import Readings
from hpwh_daq.rollup.compute import compute
from hpwh_daq.series import Series
from hpwh_daq.store.database import Store
from hpwh_daq.times import DAY_MS, HOUR_MS, MINUTE_MS
from tests.rollup import house
from tests.sites import START_MS, fill, write_site


def spoilt(seed):
    """Six days, shifted so that draws fall on their edges, with noise, holes and stuck values."""
    random = np.random.default_rng(seed)
    shift_min, step_min = random.choice([183, 190, 1035, 500]), [1, 1, 1, 2, 5, 30][seed % 6]
    columns = house.days(6)
    columns["power"][np.arange(8640) % 2880 // 20 == 10] += 4500
    columns |= {"third": columns["upper"] - 0.5, "fourth": columns["lower"] + 0.5}
    for name, values in columns.items():
        values = np.roll(values, -shift_min) * random.uniform(0.9, 1.1, 6).repeat(1440) ** (
            name == "flow"
        )
        if name not in ("flow", "power"):
            values = (values + random.normal(0, 0.05, 8640)).round(1)
        first, length = random.integers(8640), random.choice([1, 4, 30, 400])
        values[first : first + length] = random.choice([np.nan, np.nan, values[first]])
        step_ms, values = step_min * MINUTE_MS, values.reshape(-1, step_min).mean(axis=1)
        time_ms = START_MS + 17_000 * (seed % 2) + step_ms * np.arange(1, len(values) + 1)
        yield name, Series.of(time_ms, step_ms, values)[~np.isnan(values)]


def flat(results):
    for result in results:
        for name, value in vars(result).items():
            if name in ("notes", "reasons", "day"):
                yield repr(value)
            elif isinstance(value, dict):
                yield from (part for item in value.items() for part in item)
            else:
                yield from value if isinstance(value, list | tuple) else [value]


def first_day_alone(tmp_path, columns, start_ms):
    """Its standby period runs from 22:20 to 08:10, and so past the day's end at 04:00."""
    site = write_site(tmp_path, house.CHANNELS)
    fill(site, columns, start_ms + 11 * HOUR_MS)
    with Store(site.database) as store, store.read() as db:
        (period,) = compute(Readings(site, db), [site.calendar.day_at(START_MS)], 2 * START_MS)[1]
    return period


def test_a_period_is_followed_to_its_end_when_rows_do_not_end_on_the_minute(tmp_path):
    period = first_day_alone(tmp_path, house.days(), START_MS + 17_000)
    assert (period.accepted, period.ended_by) == (True, "draw")
    assert period.ua_kj_per_h_k == pytest.approx(house.UA, rel=1e-3)


def test_unmetered_heating_after_the_days_end_rejects_its_period(tmp_path):
    columns = house.days()
    for name in ("upper", "lower"):  # 2.7 K in the hour from 06:00, of the 2.95 K that it loses
        columns[name] += np.interp(np.arange(1440), [900, 960], [0, 2.7])
    period = first_day_alone(tmp_path, columns, START_MS)
    assert [reason.code for reason in period.reasons] == ["unmetered_heating"]


@pytest.mark.parametrize("seed", range(12))
def test_each_day_comes_out_as_it_does_alone(seed, tmp_path):
    site = write_site(
        tmp_path, house.CHANNELS | dict.fromkeys(("third", "fourth"), ("degC", "tank"))
    )
    fill(site, dict(spoilt(seed)))
    days, now_ms = site.calendar.days(START_MS, START_MS + 6 * DAY_MS), START_MS + 9 * DAY_MS
    with Store(site.database) as store, store.read() as db:
        together = compute(Readings(site, db), days, now_ms)
        alone = [compute(Readings(site, db), [day], now_ms) for day in days]
    for kind, results in enumerate(together):
        assert len(results) > 3
        expected = flat(result for found in alone for result in found[kind])
        # Hourly figures are rounded to three places.
        near = (pytest.approx(x, 1e-6, 2e-3, True) if isinstance(x, float) else x for x in expected)
        assert list(flat(results)) == list(near)


@pytest.mark.parametrize("role", ["tank", "tank_mean"])
def test_a_sensor_that_is_fitted_later_leaves_the_earlier_days_alone(role, tmp_path):
    site = write_site(tmp_path, house.CHANNELS | {"later": ("degC", role)})
    text = site.path.read_text()
    for name, height in {"upper": 0.9, "lower": 0.6, "later": 0.1}.items():
        if name != "later" or role == "tank":
            text = text.replace(f"[channels.{name}]", f"[channels.{name}]\nheight = {height}")
    site.path.write_text(text)
    site, columns = load_site(site.path), house.days(3)
    fill(site, columns | {"later": np.append([np.nan] * 3000, columns["lower"][3000:])})
    days = site.calendar.days(START_MS, START_MS + 3 * DAY_MS)
    with Store(site.database) as store, store.read() as db:
        first = compute(Readings(site, db), days, 2 * START_MS)[0][0]
    # The upper sensor has a quarter of the tank, and reads 2 K above the lower.
    above_room_k_h = (columns["lower"][:1440] + 0.5 - 20).sum() / 60
    assert first.balance.above_room_k_h == pytest.approx(above_room_k_h, abs=0.01)


def test_a_long_row_of_flow_across_the_days_edge_has_its_temperatures(tmp_path):
    """15 L at 10 and 50 degC from 03:47 to 04:02, of which 2 L are this day's."""
    site, columns = write_site(tmp_path, house.CHANNELS), house.days(2)
    time_ms = START_MS + MINUTE_MS * np.arange(2, 2880, 15)
    flow = Series.of(time_ms, 15 * MINUTE_MS, 1.0 * (time_ms == START_MS + 1442 * MINUTE_MS))
    fill(
        site, {"flow": flow, "power": columns["power"], "inlet": [10] * 2880, "outlet": [50] * 2880}
    )
    with Store(site.database) as store, store.read() as db:
        day = compute(Readings(site, db), [site.calendar.day_at(START_MS + DAY_MS)], 0)[0][0]
    assert day.q_draws_kj == pytest.approx(2 * 0.998 * 4.182 * 40)
