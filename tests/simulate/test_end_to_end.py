"""From the model through emulators, drivers, store and rollup, against the model's own truth."""

from dataclasses import replace
from itertools import pairwise
from statistics import fmean

import pytest

from hpwh_daq.simulate.fast_forward import simulated_home
from hpwh_daq.times import HOUR_MS
from tests.benches import example, results, site_from
from tests.sites import START_MS, ms

pytestmark = pytest.mark.slow


def logged_days(site, count):
    """The days' rows, the standby rows, each day's true COP, and the truth at each hour."""
    with simulated_home(site, START_MS - 120_000) as home:
        home.run(120)
        marks = [replace(home.bench.heater.totals)]
        for _ in range(count * 24):
            home.run(3600)
            marks.append(replace(home.bench.heater.totals))
        home.run(120)
        days, periods = results(home)
    true_cops = [
        (b.delivered_kj - a.delivered_kj) / (b.electricity_kj - a.electricity_kj)
        for a, b in pairwise(marks[::24])
    ]
    return days[1:-1], periods, true_cops, marks


def test_a_fortnight_gives_the_true_cop_and_ua(tmp_path):
    days, periods, true_cops, marks = logged_days(example(tmp_path, "demo"), 14)
    assert [day["status"] for day in days] == ["complete"] * 14
    assert [day["cop"] for day in days] == pytest.approx(true_cops, rel=0.01)
    ua, hours = ([p[key] for p in periods if p["accepted"]] for key in ("ua_kj_per_h_k", "hours"))
    idle = [
        (b.lost_kj - a.lost_kj, b.above_room_k_h - a.above_room_k_h)
        for hour, (a, b) in enumerate(pairwise(marks))
        for p in periods
        if p["accepted"] and ms(p["start"]) <= START_MS + hour * HOUR_MS <= ms(p["end"]) - HOUR_MS
    ]
    true_ua = sum(kj for kj, _ in idle) / sum(kelvin_hours for _, kelvin_hours in idle)
    assert len(ua) >= 7
    assert fmean(ua, hours) == pytest.approx(true_ua, rel=0.05)


@pytest.mark.parametrize("name", ["all-modbus", "direct-to-pi", "protocol"])
def test_the_example_sites_agree_on_a_week(tmp_path, name):
    # They share one heater and so one truth: within 0.5 % of it is within 1 % of each other.
    site = example(tmp_path, name)
    text = site.path.read_text().replace('interval = "2 s"', 'interval = "6 s"')
    days, _, true_cops, _ = logged_days(site_from(tmp_path, text), 7)
    assert [day["cop"] for day in days] == pytest.approx(true_cops, rel=0.005)


@pytest.mark.parametrize("pattern", ["low", "high"])
def test_a_simulated_uef_test_is_found_and_rated(tmp_path, cli, pattern):
    with simulated_home(
        example(tmp_path, "demo"), START_MS - HOUR_MS, draws=f"uef-{pattern}"
    ) as lab:
        lab.run(25 * 3600 + 60)
        totals = lab.bench.heater.totals
    rating = cli("rate", "uef", "--format", "json").json
    assert rating["pattern"] == pattern
    assert rating["uef"] == pytest.approx(totals.delivered_kj / totals.electricity_kj, rel=0.15)
