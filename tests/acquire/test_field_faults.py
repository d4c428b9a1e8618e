"""The daemon's polling and committing in fast-forward, with faults injected."""

import sqlite3
from contextlib import closing

import numpy as np
import pytest

from hpwh_daq.readings.health import site_health
from hpwh_daq.series import Flag
from hpwh_daq.simulate.fast_forward import simulated_home
from hpwh_daq.store.calibrations import Calibration, add_calibration
from hpwh_daq.times import DAY_MS, HOUR_MS
from tests.benches import channel, events, results, site_from
from tests.sites import START_MS

pytestmark = pytest.mark.slow

SITE = """
[devices.meter]
driver = "wattnode"
port = "/dev/serial/by-id/bus"
ct_amps = 30
interval = "10 s"

[devices.io]
driver = "modbus"
port = "/dev/serial/by-id/bus"
address = 2
interval = "2 s"

[channels.heater]
device = "meter"
point = "energy"
role = "heater_electricity"

[channels.flow]
device = "io"
register = { address = 0, type = "uint16" }
per_pulse = "0.025 L"
role = "water_flow"

[channels.room]
device = "io"
register = { address = 1, type = "float32" }
unit = "degC"
role = "ambient"
"""
BEGIN_MS = START_MS + 2 * HOUR_MS  # just before the morning's showers


@pytest.fixture
def home(tmp_path):
    with simulated_home(site_from(tmp_path, SITE), BEGIN_MS) as home:
        yield home


def assert_totals_are_exact(home):
    totals = home.bench.heater.totals
    assert channel(home, "flow").value.sum() == pytest.approx(totals.volume_l, abs=0.03)
    # The first 10 s of idle power come before the first total, and float32 steps are 0.12 Wh.
    assert channel(home, "heater").value.sum() == pytest.approx(
        totals.electricity_kj / 3.6, abs=0.3
    )


def test_scans_fall_on_the_multiples_of_each_devices_interval(tmp_path):
    with simulated_home(site_from(tmp_path, SITE), BEGIN_MS + 777) as home:
        home.run(600, commit_s=10)
        assert channel(home, "room").time_ms.tolist() == list(
            range(BEGIN_MS + 2000, BEGIN_MS + 600_001, 2000)
        )
        assert set(channel(home, "heater").time_ms % 10_000) == {0}


def test_a_device_whose_first_turn_has_not_come_is_no_fault(home):
    def health():
        with home.store.read() as db:
            found = site_health(home.site, db, home.clock.true_ms)
        return found.healthy, found.devices[0].state

    home.bench.emulators["meter"].dead = True
    home.run(6)
    assert health() == (True, "waiting")
    home.run(6)
    assert health() == (False, "failing")


def test_what_the_meters_count_while_the_daemon_is_down_is_booked_once(home):
    home.run(60)
    home.stay_down(2 * 3600)
    home.run(60)
    assert home.bench.heater.totals.volume_l > 30
    assert_totals_are_exact(home)
    assert channel(home, "flow").has(Flag.BRIDGED).sum() == 1
    assert len(channel(home, "room")) == 60


def test_counter_glitches_a_reset_and_a_rollover_leave_the_totals_exact(home):
    meter, flow = home.bench.emulators["meter"], home.bench.emulators["io"].odometers["flow"]
    flow.set_to(1630)  # of 1638.4 L
    home.run(3600)
    meter.energy.zero_reads = flow.zero_reads = 2
    home.run(1800)
    meter.energy.offset -= 0.002
    home.run(10)
    meter.energy.offset += 0.002
    home.run(600)
    meter.energy.set_to(0)
    home.run(3600)
    assert_totals_are_exact(home)
    assert "reset" in events(home, "heater")[0]


def test_a_new_k_factor_is_not_mistaken_for_water(home, tmp_path):
    home.bench.emulators["io"].odometers["flow"].set_to(1000)
    home.run(60)
    home.stay_down(10)
    home.site = site_from(tmp_path, SITE.replace("0.025 L", "0.026 L"))
    home.run(60)
    assert channel(home, "flow").value.sum() == 0


def test_a_dead_device_costs_its_neighbour_nothing_and_is_logged_once(home):
    home.run(60)
    meter = home.bench.emulators["meter"]
    meter.dead = True
    home.run(3600)
    with home.store.read() as db:
        health = site_health(home.site, db, home.clock.true_ms)
    assert [(c.kind, c.subject) for c in health.concerns if c.serious] == [("device", "meter")]
    meter.dead = False
    home.run(60)
    assert len(channel(home, "room")) == 3720 // 2
    assert [message[:9] for message in events(home, "meter")] == [
        "answering",
        "No reply ",
        "answering",
    ]
    assert_totals_are_exact(home)


def true_stamps(*spans_s):
    return [BEGIN_MS + s * 1000 for first, last in spans_s for s in range(first + 2, last + 1, 2)]


@pytest.mark.parametrize(
    "error_ms", [-5 * HOUR_MS, -20_000 * DAY_MS, 90 * DAY_MS, -3 * HOUR_MS - 40_000]
)
def test_readings_from_a_boot_at_the_wrong_time_move_to_their_true_time(home, error_ms):
    home.run(600)
    home.stay_down(3 * 3600, reboot=True)
    home.clock.error_ms, home.clock.synchronised = error_ms, False
    home.run(300, commit_s=10)
    assert channel(home, "room").has(Flag.UNVERIFIED_TIME).sum() == 150
    home.stay_down(20)  # the service restarts within the same boot
    home.run(280, commit_s=10)
    home.clock.error_ms, home.clock.synchronised = 0, True
    home.run(600, commit_s=10)

    room = channel(home, "room")
    assert room.time_ms.tolist() == true_stamps((0, 600), (11_400, 11_700), (11_720, 12_600))
    assert not room.flags.any()
    assert_totals_are_exact(home)
    flow = channel(home, "flow")
    assert (flow.start_ms[1:] == flow.time_ms[:-1]).all()
    assert [day["day"] for day in results(home)[0]] == ["2025-01-06"]


def test_a_site_that_never_synchronises_is_logged_and_says_so(home):
    home.clock.synchronised = False
    home.run(600)
    home.stay_down(60, reboot=True)
    home.clock.error_ms = -HOUR_MS
    home.run(600)
    assert np.diff(channel(home, "room").time_ms).tolist() == [2000] * 599
    assert "not verified" in results(home)[0][0]["note"]


@pytest.mark.parametrize("synchronised", [True, False])
@pytest.mark.parametrize("step_ms", [-300_000, 300_000, -1500, DAY_MS])
def test_a_step_of_the_clock_neither_stalls_scans_nor_overwrites_any(home, synchronised, step_ms):
    home.clock.synchronised = synchronised
    home.run(600, commit_s=10)
    home.clock.error_ms = step_ms
    home.run(600, commit_s=10)
    room = channel(home, "room")
    assert len(room) == 600 or (len(room) == 599 and step_ms == -1500)
    assert room.time_ms[-1] == pytest.approx(home.clock.true_ms + step_ms, abs=2000)
    assert room.has(Flag.OVERLAP).any() == (synchronised and step_ms < -2000)
    assert events(home, "clock")


def test_a_clock_set_wrongly_after_a_sync_is_not_followed(home):
    home.run(60, commit_s=10)
    home.clock.error_ms, home.clock.synchronised = -DAY_MS, False
    home.run(60, commit_s=10)
    home.clock.error_ms, home.clock.synchronised = 0, True
    home.run(60, commit_s=10)
    assert channel(home, "room").time_ms.tolist() == true_stamps((0, 180))


def test_a_full_disk_loses_only_what_the_buffer_cannot_hold_and_no_energy(home):
    home.run(60)
    home.daemon.inbox.capacity = 22_000  # about half an hour
    home.limit_pages(1)
    home.run(2 * 3600, commit_s=600)
    assert "full" in home.daemon.recorder.problem
    assert home.daemon.inbox.size <= 22_000
    with home.store.read() as db:
        assert not site_health(home.site, db, home.clock.true_ms).healthy
    home.limit_pages(10**6)
    home.run(60)
    assert_totals_are_exact(home)
    assert 700 < len(channel(home, "room")) < 1000
    assert "did not fit" in home.daemon.inbox.take(0)[1][0].message


def test_a_reader_holds_nothing_up_and_a_writer_only_delays(home):
    home.run(60)
    other = sqlite3.connect(home.site.database, isolation_level=None)
    other.executescript("BEGIN; SELECT count(*) FROM readings")
    home.run(60, commit_s=10)
    assert len(channel(home, "room")) == 60
    other.execute("COMMIT")
    other.execute("BEGIN IMMEDIATE")
    home.run(60, commit_s=10)
    assert len(channel(home, "room")) == 60
    other.close()
    home.run(60)
    assert len(channel(home, "room")) == 120


def test_a_daemon_that_stops_while_locked_out_leaves_its_readings_for_the_next(home):
    home.run(60)
    other = sqlite3.connect(home.site.database, isolation_level=None)
    other.execute("BEGIN IMMEDIATE")
    home.run(2 * 3600)
    assert home.daemon.recorder.finish({})
    home.stay_down(20)
    other.close()
    home.run(60)
    assert len(channel(home, "room")) == 7320 // 2
    assert_totals_are_exact(home)
    assert not list(home.site.database.parent.glob("*.unsaved"))


def test_a_stopping_service_needs_no_new_room_for_its_readings(home, monkeypatch):
    folder = home.site.database.parent
    monkeypatch.setenv("STATE_DIRECTORY", str(folder))
    home.run(60)
    (reserve,) = (path.stat() for path in folder.glob(".*.reserve"))
    assert reserve.st_blocks * 512 >= 10_000_000
    other = sqlite3.connect(home.site.database, isolation_level=None)
    other.execute("BEGIN IMMEDIATE")
    home.run(60)
    assert home.daemon.recorder.finish({})
    assert [path.stat().st_ino for path in folder.glob("*.unsaved")] == [reserve.st_ino]
    home.stay_down(20)
    other.close()
    home.run(60)
    assert len(channel(home, "room")) == 180 // 2
    assert list(folder.glob(".*.reserve"))


def test_stops_that_cannot_write_to_the_disk_lose_nothing(home, monkeypatch, tmp_path_factory):
    folder, memory = home.site.database.parent, tmp_path_factory.mktemp("run")
    monkeypatch.setenv("RUNTIME_DIRECTORY", str(memory))
    home.run(60)
    other = sqlite3.connect(home.site.database, isolation_level=None)
    other.execute("BEGIN IMMEDIATE")
    for stop in range(3):
        home.run(60)
        if stop == 1:  # from now on no file can be made there, even by root
            (folder / f".{home.site.database.name}.unsaved.reserve").mkdir()
        assert home.daemon.recorder.finish({})
        home.stay_down(20)
    assert list(memory.iterdir())
    other.close()
    home.run(60)
    assert len(channel(home, "room")) == 300 // 2
    assert not [*memory.iterdir(), *folder.glob("*.unsaved")]


def test_a_run_by_hand_that_misses_the_services_spool_doubles_no_total(
    home, monkeypatch, tmp_path_factory
):
    memory = str(tmp_path_factory.mktemp("run"))
    monkeypatch.setenv("RUNTIME_DIRECTORY", memory)
    home.run(60)
    home.site.database.with_name(f".{home.site.database.name}.unsaved.reserve").mkdir()
    with closing(sqlite3.connect(home.site.database, isolation_level=None)) as other:
        other.execute("BEGIN IMMEDIATE")
        home.run(60)
        assert home.daemon.recorder.finish({})
    monkeypatch.delenv("RUNTIME_DIRECTORY")
    home.stay_down(20)
    home.run(2 * 3600)
    monkeypatch.setenv("RUNTIME_DIRECTORY", memory)
    home.stay_down(20)
    home.run(60)
    drawn_l = home.bench.heater.totals.volume_l
    assert drawn_l > 10
    assert channel(home, "flow").usable().value.sum() == pytest.approx(drawn_l, abs=0.03)
    assert len(channel(home, "room")) == (2 * 3600 + 180) // 2


def test_a_restore_and_a_salvage_book_and_keep_nothing_twice(home, cli):
    home.run(60)
    home.stay_down(20, reboot=True)
    home.clock.error_ms, home.clock.synchronised = DAY_MS, False
    home.run(1800)
    unverified = cli("backup").out.strip()
    home.clock.error_ms, home.clock.synchronised = 0, True
    home.run(1800)
    home.stay_down(20)
    home.store.close()
    assert cli("restore", unverified).status == 0
    for file in (*home.site.database.parent.glob("*.replaced-*Z"), unverified):
        assert cli("salvage", file).status == 0
    home.run(60)
    assert channel(home, "room").time_ms.tolist() == true_stamps((0, 60), (80, 3680), (3700, 3760))
    assert_totals_are_exact(home)


def test_a_database_damaged_while_running_is_set_aside_and_its_calibrations_go_on(home, cli):
    home.run(10)
    with home.store.write() as db:
        add_calibration(db, Calibration(channel_id=3, start_ms=0, made_ms=0, offset=30))
    home.run(3590)
    home.store.close()
    with home.site.database.open("r+b") as file:
        file.write(b"not a database")
    damaged = home.site.database.read_bytes()
    home.run(3600)

    (aside,) = home.site.database.parent.glob("test.db.corrupt-*Z")
    assert aside.read_bytes() == damaged
    assert (len(channel(home, "room")), channel(home, "room").value.min() > 35) == (1800, True)
    assert "salvage" in cli("status").out
    assert cli("salvage").status == 0
    assert len(channel(home, "room")) == 3600
    assert_totals_are_exact(home)
