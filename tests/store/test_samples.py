import sqlite3
import subprocess

import numpy as np
import pytest

from hpwh_daq.series import Flag, Series, quality_text
from hpwh_daq.store import chunks, pending, samples
from hpwh_daq.store.channels import register_channels
from hpwh_daq.store.database import Store
from hpwh_daq.times import DAY_MS, EARLIEST_MS, LATEST_MS
from tests.sites import START_MS, write_site


class Bed:
    def __init__(self, folder):
        site = write_site(folder, {"t": ("degC", None), "wh": ("Wh", None)})
        self.store = Store(site.database)
        with self.store.write() as db:
            self.channels = register_channels(db, site)

    def append(self, name, seconds, values, duration_s=1, flags=0):
        with self.store.write() as db:
            samples.append(
                db, {self.channels[name]: at(seconds, values, duration_s, flags)}, [1, 2]
            )

    def merge(self, series, replace=False):
        with self.store.write() as db:
            return samples.merge(db, self.channels["t"], series, replace=replace)

    def read(self, name):
        with self.store.read() as db:
            return chunks.Snapshot(db).read(self.channels[name].id, EARLIEST_MS, LATEST_MS)

    def minutes(self, name):
        query = "SELECT time, value, quality FROM readings WHERE channel = ? ORDER BY time"
        return sqlite3.connect(self.store.path).execute(query, (name,)).fetchall()


def at(seconds, values, duration_s=1, flags=0):
    return Series.of(START_MS + np.array(seconds) * 1000, duration_s * 1000, values, flags)


@pytest.fixture
def bed(tmp_path):
    bed = Bed(tmp_path)
    with bed.store:
        yield bed


def test_a_minute_is_the_mean_of_a_level_and_the_sum_of_an_amount_over_several_commits(bed):
    for seconds in (range(1, 31), range(31, 62)):
        bed.append("t", seconds, [float(s) for s in seconds])
        bed.append("wh", seconds, 0.25)
    assert bed.minutes("t") == [
        ("2025-01-06T11:01:00Z", 30.5, "ok"),
        ("2025-01-06T11:02:00Z", 61, "ok"),
    ]
    assert [row[1:] for row in bed.minutes("wh")] == [(15, "ok"), (0.25, "partial")]


def test_the_stock_sqlite3_shell_reads_the_views(bed, program):
    bed.append("t", [60], [21.5], 60)
    query = "SELECT time, channel, value, unit, quality FROM readings; SELECT * FROM daily, standby"
    out = subprocess.check_output([program("sqlite3"), bed.store.path, query], text=True)
    assert out == "2025-01-06T11:01:00Z|t|21.5|degC|ok\n"


@pytest.mark.parametrize("flag", list(Flag))
def test_the_view_names_each_flag_as_the_program_does(bed, flag):
    bed.append("t", [60], [1.0], 60, flag)
    assert bed.minutes("t")[0][2] == quality_text(flag) == flag.name.lower()


def test_a_doubtful_scan_stays_out_of_a_minute_that_has_sound_ones(bed):
    bed.append("t", [20, 40, 60, 120], [50, 850, 52, 850], 20, [0, 16, 0, 16])
    assert [row[1:] for row in bed.minutes("t")] == [(51, "partial"), (850, "implausible")]


def test_an_amount_across_a_gap_is_shared_among_its_minutes(bed):
    bed.append("wh", [180], [30.0], 180, Flag.BRIDGED)
    assert [row[1:] for row in bed.minutes("wh")] == [(10, "bridged")] * 3


def test_compaction_changes_no_reading(bed):
    values = np.random.default_rng(0).normal(20, 1, 5000)
    seconds = np.arange(5000) * 20 + 20  # across a UTC midnight
    for part in np.array_split(np.arange(5000), 10):
        bed.append("t", seconds[part], values[part], 20)
        if part[0] % 1500 == 0:
            with bed.store.write() as db:
                chunks.compact(db)
    assert bed.read("t").value.tolist() == values.tolist()
    assert bed.read("t").time_ms.tolist() == (START_MS + seconds * 1000).tolist()


def test_a_repeated_reading_is_dropped_and_a_different_one_kept_beside_it(bed):
    bed.append("wh", [1, 2, 3], [1.0, 2.0, 3.0])
    bed.append("wh", [2, 3, 4], [2.0, 30.0, 4.0])
    stored = bed.read("wh")
    assert stored.value.tolist() == [1, 2, 30, 3, 4]
    assert stored.flags.tolist() == [0, 0, Flag.OVERLAP, 0, 0]
    assert bed.minutes("wh")[0][1] == 40


def test_a_longer_interval_after_a_restart_does_not_cover_time_twice(bed):
    bed.append("t", [50], [1.0])
    bed.append("t", [60], [2.0], 60)
    assert bed.read("t").duration_ms.tolist() == [1000, 10_000]


def test_merging_reports_conflicts_and_replaces_only_when_told(bed):
    bed.merge(at([60, 120], [1.0, 2.0], 60))
    new = at([60, 120, 180], [1.0, 9.0, 3.0], 60)
    outcome = bed.merge(new)
    assert [len(s) for s in (outcome.written, outcome.repeated, outcome.conflicting)] == [1, 1, 1]
    assert bed.read("t").value.tolist() == [1, 2, 3]
    assert bed.merge(new, replace=True).replaced.value.tolist() == [2]
    assert [row[1] for row in bed.minutes("t")] == [1, 9, 3]


def test_minute_rows_conflict_with_the_scans_that_they_cover(bed):
    bed.append("t", range(1, 31), 5.0)
    assert len(bed.merge(at([60], [5.0], 60)).conflicting) == 1


def test_a_change_made_while_a_consumer_works_is_not_forgotten(bed):
    bed.append("t", [1], [1.0])
    with bed.store.write() as db:
        assert pending.claim(db, pending.RESULTS) == [(START_MS, START_MS + 60_000)]
    bed.append("t", [61], [1.0])
    with bed.store.write() as db:
        pending.done(db, pending.RESULTS)
        assert pending.waiting(db, pending.RESULTS) == [(START_MS + 60_000, START_MS + 120_000)]


@pytest.mark.parametrize("by_ms", [5000, -5000, 3 * DAY_MS // 2, -40 * DAY_MS])
def test_moving_unverified_readings_keeps_each_of_them_once(bed, by_ms):
    seconds = np.arange(1, 3001) * 60
    bed.append("wh", seconds, np.arange(3000.0), 60, Flag.UNVERIFIED_TIME)
    move = samples.Move(START_MS, START_MS + 3000 * 60_000, by_ms, verified=True)
    with bed.store.write() as db:
        samples.move(db, list(bed.channels.values()), move, lambda: None)
    moved = bed.read("wh")
    assert moved.time_ms.tolist() == (START_MS + seconds * 1000 + by_ms).tolist()
    assert moved.value.tolist() == list(range(3000))
    assert not moved.flags.any()
    assert sum(row[1] for row in bed.minutes("wh")) == pytest.approx(2999 * 3000 / 2)
