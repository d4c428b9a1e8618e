"""Real files, through the command line, against their published answers."""

import json
from datetime import datetime

import pytest

LABORATORY = [
    "bradford_white_re2h50_uef67.csv",
    "bradford_white_re2hp80_cold50.csv",
    "bradford_white_re2hp65_high_volume.csv",
    "lg_aphwc50_uef67.csv",
    "ge_2014_50gal_ef67.csv",
]
CAMPBELL = [
    "cr1000x_all_types.tob1.dat",
    "cr1000x_all_types.toa5.dat",
    "cr5000_10hz_cut_record.tob1.dat",
    "cr1000_daily_nan_7999.dat",
    "cr1000_utf8_units.dat",
    "cr1000_resaved_bom_dayfirst.csv",
    "derived_repeated_header_2d_arrays.dat",
]


@pytest.fixture
def drafted(shared, cli, tmp_path):
    """Drafts a site from the file, imports it, and gives what is expected of it."""

    def load(name, *options):
        path = shared / "measured" / name
        expected = json.loads((shared / "measured" / "expected.json").read_text())["files"][name]
        volume = f"{expected['read_as']['tank_volume_L']} L"
        told = ["--tank-volume", volume, "--timezone", "America/Denver"]
        told += ["--answer", "water_flow.unit=gal/min"] * name.startswith("ge_")  # it states none
        cli("init", "--from", path, *told)
        site = tmp_path / "site.toml"
        site.write_text(site.read_text().replace("# ambient =", "ambient ="))
        outcome = cli("import", path, *options)
        assert outcome.status == 0, outcome.err
        assert f"{expected['computed']['whole_file']['rows']:,} rows taken" in outcome.err
        return expected["computed"]

    return load


@pytest.mark.parametrize("name", LABORATORY)
def test_a_laboratory_run_gives_its_totals_and_its_ua(drafted, cli, name):
    step = "10s" if name.startswith("bradford") else "1min"
    expected = drafted(name, "--start", "2025-06-02T12:00", "--step", step)
    days = cli("daily", "--format", "json").json
    for ours, theirs in (
        ("volume_l", "volume_L"),
        ("q_draws_kj", "Q_draws_kJ"),
        ("w_input_kj", "W_input_kJ"),
    ):
        total = expected["whole_file"][theirs]
        assert sum(day[ours] or 0 for day in days) == pytest.approx(total or 0, rel=0.002)
    periods = cli("standby", "--format", "json").json
    for ours, theirs in zip(periods, expected["standby_periods"], strict=True):
        assert ours["hours"] == pytest.approx(theirs["hours"], abs=0.001)
        assert ours["ua_kj_per_h_k"] == pytest.approx(theirs["UA_kJ_hK"], rel=0.005)
        assert ours["accepted"] == (theirs["hours"] >= 3)
        assert (ours["note"] is not None) == name.startswith("ge_")


@pytest.mark.slow
def test_the_ochre_fortnight_gives_each_days_cop(drafted, cli):
    expected = drafted("simulated_ochre_189L_14days.csv")
    *days, remainder = cli("daily", "--format", "json").json
    assert [day["cop"] for day in days] == pytest.approx(
        [d["COP"] for d in expected["days"][:14]], abs=0.0005
    )
    assert [day["hours"] for day in days] == [d["rows"] / 60 for d in expected["days"][:14]]
    assert (remainder["status"], remainder["cop"]) == ("incomplete", None)


@pytest.mark.parametrize("name", CAMPBELL)
@pytest.mark.slow
def test_a_campbell_file_is_inspected_and_imported(shared, cli, tmp_path, name):
    path = shared / "campbell" / "files" / name
    expected = json.loads(path.with_name("expected.json").read_text())[name]
    found = cli("inspect", path, "--format", "json").json
    assert (found["format"], found["rows"]) == (expected["format"], expected["records"])
    assert (found["first"], found["last"]) == (
        expected["first_timestamp"],
        expected["last_timestamp"],
    )
    assert len(found["remarks"]) == expected["incomplete_records"]
    columns = {column["name"]: column for column in found["columns"]}
    for heading, want in expected["columns"].items():
        assert (columns[heading]["unit"], columns[heading]["count"]) == (
            want["unit"],
            want["count"],
        )
        assert columns[heading]["sum"] == pytest.approx(want["sum"], rel=1e-6, abs=1e-6)

    heading, want = next(iter(expected["columns"].items()))
    (tmp_path / "site.toml").write_text(
        '[site]\nname = "x"\ntimezone = "UTC"\n[devices.logger]\ndriver = "campbell"\n'
        'port = "tcp://127.0.0.1:9"\ntable = "T"\nutc_offset = "+00:00"\n'
        f'[channels.c]\ndevice = "logger"\npoint = "{heading}"\nunit = "other:x"\n'
    )
    assert cli("import", path).status == 0
    rows = cli("export", "--interval", "raw", "--format", "json").json
    assert (len(rows), sum(r["c [x]"] for r in rows)) == pytest.approx(
        (want["count"], want["sum"]), rel=1e-6
    )
    assert datetime.fromisoformat(rows[-1]["time"]) <= datetime.fromisoformat(found["last"] + "Z")


def test_a_binary_file_and_its_text_twin_agree_in_every_column(shared, cli):
    binary, text = (
        cli("inspect", shared / "campbell" / "files" / name, "--format", "json").json["columns"]
        for name in CAMPBELL[:2]
    )
    for one, other in zip(binary, text, strict=True):
        assert (one["name"], one["count"]) == (other["name"], other["count"])
        assert (one["sum"] or 0) == pytest.approx(other["sum"] or 0, rel=1e-6, abs=1e-6)
