"""The demo's history has no seam, however it was logged and whenever it is taken up again."""

import numpy as np
import pytest

from hpwh_daq.readings.channels import Readings
from hpwh_daq.readings.health import site_health
from hpwh_daq.simulate.bench import Bench
from hpwh_daq.simulate.climate import garage
from hpwh_daq.simulate.demo import DRIP_L_H, Script, catch_up, demo_home
from hpwh_daq.store.locks import lock
from hpwh_daq.times import DAY_MS, HOUR_MS, MINUTE_MS
from tests.benches import example
from tests.sites import START_MS


def test_a_demo_taken_up_again_is_one_unbroken_heater(tmp_path):
    site = example(tmp_path, "demo")
    script = Script(START_MS, "household", START_MS + HOUR_MS)
    # Each stops between two scans. The returns are after 21 s, and after some hours.
    for now_s in (10_817, 10_838, 25_243):
        now_ms = START_MS + now_s * 1000
        with lock(site.database, "daemon", wait=False), demo_home(site, script) as home:
            catch_up(home, now_ms)
            with home.store.read() as db:
                health = site_health(site, db, now_ms)
                logged = {n: Readings(site, db).channel(n, 0, now_ms) for n in site.channels}
        assert health.concerns == []
        assert health.clock_verified is None  # the model's clock says nothing of this machine's

    for name, series in logged.items():
        interval_ms = site.polled[site.channels[name].device].interval * 1000
        assert np.array_equal(series.start_ms, [START_MS, *series.time_ms[:-1]]), name
        assert series.time_ms[-1] > now_ms - interval_ms
        assert set(series.duration_ms) <= {interval_ms, MINUTE_MS}, name
        assert not series.flags.any(), name
    assert set(logged["flow"].duration_ms[logged["flow"].value > 0]) == {10_000}
    with Bench(site, START_MS - HOUR_MS) as unbroken:
        heater = unbroken.heater
        heater.climate_at = lambda utc_s: garage(utc_s - 7 * 3600, draughty=True)
        heater.advance_to((START_MS + HOUR_MS) / 1000)
        heater.plumbing.drip_l_h = DRIP_L_H
        heater.advance_to(logged["heater"].time_ms[-1] / 1000)
    # Less the hour of 3 W before the first reading.
    assert logged["heater"].value.sum() == pytest.approx(
        heater.totals.electricity_kj / 3.6 - 3, abs=0.5
    )
    assert logged["flow"].value.sum() == pytest.approx(heater.totals.volume_l, abs=0.1)
    assert logged["tank_6"].value[-1] == pytest.approx(heater.tank.at(1 / 12), abs=0.5)


@pytest.mark.parametrize(
    ("days", "draws", "drip_ms"),
    [(28, "household", START_MS - 9 * DAY_MS), (7, "household", None), (28, "uef-low", None)],
)
def test_the_fault_comes_only_after_enough_sound_days(tmp_path, days, draws, drip_ms):
    script = Script.of(example(tmp_path, "demo"), START_MS + MINUTE_MS, days, draws)
    assert (script.start_ms, script.drip_ms) == (START_MS - days * DAY_MS, drip_ms)
