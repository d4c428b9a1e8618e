"""Backup, restore, salvage and retention."""

import sqlite3
from pathlib import Path

import numpy as np
import pytest

from hpwh_daq.errors import UsageError
from hpwh_daq.store import backup
from hpwh_daq.store.database import Store
from hpwh_daq.store.journal import LOGGING, put_state
from hpwh_daq.store.locks import lock
from hpwh_daq.store.retention import thin_old_scans
from hpwh_daq.store.simulated import claim_origin
from hpwh_daq.times import DAY_MS
from tests.rollup import house
from tests.sites import START_MS, fill, write_csv, write_site


def query(path, text):
    db = sqlite3.connect(path)
    try:
        return db.execute(text).fetchall()
    finally:
        db.close()


@pytest.fixture
def site(tmp_path):
    site = write_site(tmp_path, house.CHANNELS, '[storage]\nbackup_folder = "b"\nbackups_kept = 2')
    fill(site, house.days(3))
    return site


def test_a_restored_backup_gives_the_same_results_and_the_old_file_is_kept(site, cli):
    cli("calibrate", "set", "outlet", "--offset", "1", "--from", "2025-01-01")
    before = cli("daily", "--format", "json").json
    copy = cli("backup").out.strip()
    fill(site, house.days(), START_MS + 3 * DAY_MS)

    assert cli("restore", copy).status == 0
    assert cli("daily", "--format", "json").json == before
    (old,) = site.database.parent.glob("test.db.replaced-*Z")
    assert cli("salvage", old, "--format", "json").json[0]["added"] == 7 * 1440
    assert len(cli("daily", "--format", "json").json) == 4


def test_a_backup_warns_if_its_disk_may_not_be_mounted(site, cli, tmp_path_factory):
    assert "Warning" not in cli("backup").err
    elsewhere = tmp_path_factory.mktemp("mnt") / "hpwh-daq"
    site.path.write_text(site.text.replace('"b"', f'"{elsewhere}"'))
    assert "on the database's own disk" in cli("backup").err
    assert "Warning" not in cli("backup", "--output", elsewhere / "again.db").err


def test_salvage_carries_over_a_revert_made_since_the_backup(site, cli):
    cli("calibrate", "set", "outlet", "--offset", "5", "--from", "2025-01-01")
    copy = cli("backup").out.strip()
    cli("calibrate", "revert", "1")
    cli("restore", copy)
    cli("salvage", *site.database.parent.glob("test.db.replaced-*Z"))
    assert cli("daily", "--format", "json").json[0]["cop"] == pytest.approx(house.COP)


def test_restore_refuses_a_damaged_backup_and_a_running_daemon(site, cli):
    copy = Path(cli("backup").out.strip())
    with lock(site.database, "daemon", wait=False):
        assert "already running" in cli("restore", copy).err
    copy.write_bytes(copy.read_bytes()[:-50_000])
    before = site.database.read_bytes()
    outcome = cli("restore", copy)
    assert (outcome.status, "damaged" in outcome.err) == (1, True)
    assert site.database.read_bytes() == before


def test_a_backup_of_damaged_readings_fails_its_check_and_is_not_kept(site, cli):
    with sqlite3.connect(site.database) as db:
        db.execute("UPDATE chunks SET data = substr(data, 1, 20) WHERE id = 3")
    assert cli("backup").status == 1
    assert list(site.beside("b").iterdir()) == []


def test_scheduled_backups_come_when_due_and_the_oldest_go(site):
    with Store(site.database) as store:
        made = [backup.back_up_if_due(site, store, START_MS + d * DAY_MS) for d in (0, 6, 7, 15)]
    assert made[1] is None
    assert backup.backups(site) == made[2:]


def test_the_last_backup_with_the_history_stays_until_that_is_salvaged(site, cli):
    def back_up(*weeks):
        with Store(site.database) as store:
            return [backup.back_up_if_due(site, store, START_MS + w * 7 * DAY_MS) for w in weeks]

    _, history = back_up(1, 2)
    site.database.unlink()
    fill(site, house.days(), START_MS + 20 * DAY_MS)
    later = back_up(3, 4, 5)
    assert backup.backups(site) == [history, *later[1:]]
    assert cli("salvage", history).status == 0
    assert back_up(6, 7) == backup.backups(site)


def test_no_command_takes_an_emptied_database_for_a_new_one(site, cli):
    site.database.write_bytes(b"")
    for command in ("daily", "status", "backup", "rollup"):
        outcome = cli(command)
        assert (outcome.status, "it is empty" in outcome.out + outcome.err) == (1, True)
    assert site.database.read_bytes() == b""


def test_simulated_and_real_readings_meet_only_by_an_import_that_warns(tmp_path, cli):
    site = write_site(tmp_path, {"room": ("degC", "ambient")})
    file = write_csv(tmp_path / "room.csv", {"room": np.full(3, 20.0)})
    assert cli("import", file).status == 0
    with (
        Store(site.database) as store,
        store.write() as db,
        pytest.raises(UsageError, match="real"),
    ):
        claim_origin(db, site.database, simulated=True)

    real = cli("backup").out.strip()
    site.database.unlink()
    with Store(site.database) as store, store.write() as db:
        claim_origin(db, site.database, simulated=True)
    assert cli("salvage", real).status == 2
    assert query(site.database, "SELECT * FROM readings") == []
    mixed = cli("import", file)
    assert (mixed.status, "mixed with them" in mixed.err) == (0, True)
    assert "simulated" in cli("daily").err


@pytest.mark.parametrize("just_put_right", [False, True])
def test_an_unverified_clock_thins_only_scans_that_enough_logged_days_follow(
    tmp_path, just_put_right
):
    def scans_by_day():
        with Store(site.database) as store:
            if just_put_right:  # and the daemon has yet to move the stamps
                with store.write() as db:
                    put_state(db, LOGGING, {"timeline": {"unverified_since_ms": midnight_ms}})
            thin_old_scans(site, store, midnight_ms + 400 * DAY_MS, lambda: None, just_put_right)
        days = "SELECT sum(count) FROM chunks GROUP BY (last_ms - 1) / 86400000"
        return [count for (count,) in query(site.database, days)]

    site = write_site(tmp_path, {"room": ("degC", "ambient")}, '[storage]\nkeep_scans = "7 d"')
    midnight_ms = START_MS // DAY_MS * DAY_MS
    for day in (0, 1, 2, 399):
        fill(site, {"room": np.full(60, 20.0)}, midnight_ms + day * DAY_MS, 10_000)
    assert scans_by_day() == [60] * 4
    for day in range(3, 8):
        fill(site, {"room": np.full(60, 20.0)}, midnight_ms + day * DAY_MS, 10_000)
    assert scans_by_day() == [10] + [60] * 8


@pytest.mark.parametrize("damage", ["header", "middle", "cut"])
@pytest.mark.slow
def test_salvage_copies_what_is_left_and_leaves_the_damaged_file_alone(site, cli, damage):
    cli("calibrate", "set", "outlet", "--offset", "1", "--from", "2025-01-01")
    whole = set(query(site.database, "SELECT * FROM readings"))
    data = bytearray(site.database.read_bytes())
    if damage == "cut":
        del data[len(data) * 2 // 3 :]
    else:
        blob = query(site.database, "SELECT data FROM chunks WHERE channel_id = 5")[1][0]
        first = 0 if damage == "header" else data.index(blob[:40]) // 1024 * 1024
        data[first : first + 1024] = b"\xff" * 1024
    damaged = site.database.with_name("test.db.corrupt-20250109T000000Z")
    damaged.write_bytes(data)
    site.database.unlink()

    (outcome,) = cli("salvage", "--format", "json").json
    assert damaged.read_bytes() == data
    assert outcome["calibrations"] == 1
    saved = set(query(site.database, "SELECT * FROM readings"))
    assert saved <= whole
    assert len(saved) >= {"header": 1, "middle": 0.7, "cut": 0.4}[damage] * len(whole)
    assert (outcome["unreadable_blocks"] > 0) == (damage != "header")
    assert "No damaged database" in cli("salvage").err


def test_retention_drops_scans_but_changes_neither_minutes_nor_results(tmp_path, cli):
    site = write_site(tmp_path, house.CHANNELS, '[storage]\nkeep_scans = "30 d"')
    columns = house.days(2, per_minute=6)
    columns["flow"][30], columns["inlet"][30], columns["outlet"][30] = 6, 10, 50
    columns["room"][500:503] = np.nan
    fill(site, columns, step_ms=10_000)
    days = cli("daily", "--format", "json").json
    minutes = query(site.database, "SELECT * FROM readings")

    with Store(site.database) as store:
        thin_old_scans(site, store, START_MS + 40 * DAY_MS, lambda: None)
    assert query(site.database, "SELECT sum(count) FROM chunks")[0][0] < 1.1 * len(minutes)
    assert query(site.database, "SELECT * FROM readings") == minutes
    assert cli("daily", "--format", "json").json == days
    cli("rollup")
    for old, new in zip(days, cli("daily", "--format", "json").json, strict=True):
        assert new["cop"] == pytest.approx(old["cop"], rel=1e-9)
        assert new["ua_kj_per_h_k"] == pytest.approx(old["ua_kj_per_h_k"], rel=1e-3)
