"""What a release stored opens whole today. Uncertainties and wording are free to change."""

import json

import psycopg
import pytest
from pytest import approx

from benchmarks.servers import POSTGRES_FOLDERS
from benchmarks.workload import device
from tests.release import names
from tests.release.running import (
    FIRST_TOTAL_L,
    POLLED_MS,
    copy_central,
    polling,
    query,
    rows,
    run,
    serving,
    shift_to,
)
from tests.rollup import house

VIEW = "SELECT * FROM readings ORDER BY unix_s, channel"
EXPORT = "export --interval raw --raw --quality"
SUMS = ("volume_l", "q_draws_kj", "w_input_kj", "cop")


def assert_same(today, then, keys=None):
    """Rows may have gained keys."""
    assert then
    assert len(today) == len(then)
    for new, old in zip(today, then, strict=True):
        assert {key: new[key] for key in keys or old} == {key: old[key] for key in keys or old}


def values(export, heading):
    return [row[heading] for row in export if row[heading] is not None]


def test_every_reading_calibration_and_note_is_the_same(site, read):
    assert_same(rows(site, EXPORT), read["export"])
    run(site, "rollup")
    assert_same(query(site, VIEW), read["view"])
    assert_same(rows(site, EXPORT), read["export"])
    for line in ("calibrate list", "note list", "import --list"):
        assert_same(rows(site, line), read[line])


@pytest.mark.parametrize("again", [False, True], ids=["as stored", "worked out again"])
def test_the_day_and_its_standby_period_have_the_same_sums(site, read, again):
    if again:
        run(site, "rollup")
    (then,) = [day for day in read["daily"] if day["cop"]]
    (day,) = [day for day in rows(site, "daily") if day["day"] == then["day"]]
    assert [day[key] for key in SUMS] == approx([then[key] for key in SUMS], rel=1e-6)
    # The calibration adds 0.5 K to a rise of 40 K.
    assert day["cop"] == approx(house.COP * 40.5 / 40, rel=1e-4)
    accepted = [p["ua_kj_per_h_k"] for p in rows(site, "standby") if p["accepted"]]
    assert approx(house.UA, rel=0.01) in accepted
    assert accepted == approx([p["ua_kj_per_h_k"] for p in read["standby"] if p["accepted"]], 0.01)


@pytest.mark.parametrize("line", ["calibrate list", "note list", "import --list"])
def test_a_list_needs_no_upgrade_first(site, read, line):
    assert_same(rows(site, line), read[line])


def test_status_needs_no_upgrade_first(site, read):
    status = json.loads(run(site, "status --format json", statuses=[1]))  # no daemon is running
    probe = values(read["export"], "probe [degC]")
    assert {c["channel"]: c["value"] for c in status["channels"]}["probe"] == probe[-1]


def test_check_and_backup_need_no_upgrade_first(site, read):
    assert rows(site, "check --offline")["ok"]
    run(site, "backup -o copy.db")
    run(site, "import --undo 2")
    run(site, "restore copy.db")
    assert_same(rows(site, EXPORT), read["export"])


def test_imports_can_be_undone(site, read):
    assert values(read["export"], "room [degC]").count(21) == 10
    run(site, "import --undo 2")
    assert values(rows(site, EXPORT), "room [degC]") == [20] * 1460  # what it replaced is back
    run(site, "import --undo 1")
    left = [row for row in read["view"] if row["channel"] in ("probe", "counter")]
    assert_same(query(site, VIEW), left)


@pytest.mark.slow
def test_the_page_serves_it_and_the_daemon_carries_on_its_counter(
    site, stored, assert_none_missing
):
    shift_ns = shift_to(POLLED_MS + 3_600_000)
    with device() as meter, serving(site, shift_ns) as get:
        # Before anything has upgraded the file.
        assert any(day["cop"] for day in json.loads(get("/api/daily")))
        assert "<html" in get("/")
        idle = names.route_keys(get, stored["routes"])
        meter.pulses += 500  # while the daemon was down
        with polling(site, meter, shift_ns) as daemon:
            assert_none_missing("routes", lambda routes: names.route_keys(get, routes, idle))
            daemon.terminate()
            assert daemon.wait() == 0
    assert sum(values(rows(site, EXPORT), "counter [L]")) == meter.pulses - FIRST_TOTAL_L


def test_the_upload_carries_on_to_the_releases_server(
    release, site, read, postgres, central, program, monkeypatch, assert_none_missing
):
    url = postgres.url(central)
    copy_central(release, program("psql", *POSTGRES_FOLDERS), url)

    def ask(sql):
        with psycopg.connect(url, row_factory=psycopg.rows.dict_row) as server:
            return server.execute(sql).fetchall()

    minutes = 'SELECT * FROM readings ORDER BY unix_s, channel COLLATE "C"'
    keys = ("unix_s", "channel", "value", "raw", "unit", "quality", "usable")
    held = ask(minutes)
    assert 0 < len(held) < len(read["view"])
    monkeypatch.setenv(*run(site, f"fleet add-site kept --url {url}").strip().split("="))
    assert_same(ask(minutes), held)

    run(site, "note add Upgraded --at 2025-01-08")
    run(site, f"sync --url {postgres.url(central, 'kept')}")
    assert_same(ask(minutes), read["view"], keys)
    notes = [note["text"] for note in ask("SELECT text FROM notes ORDER BY time")]
    assert notes == [read["note list"][0]["text"], "Upgraded"]
    assert ask('SELECT gain, "offset" FROM calibrations') == [{"gain": 1, "offset": 0.5}]
    cops = ask("SELECT cop FROM daily WHERE cop IS NOT NULL")
    assert cops == [{"cop": approx(house.COP * 40.5 / 40, rel=1e-4)}]
    assert_none_missing("central", lambda _: names.central_columns(url))
    assert_none_missing("fleet", lambda lines: names.outputs(site, lines, url=url))
