"""The laboratory runs and the OCHRE simulation, through the command line."""

import pytest

OCHRE = "simulated_ochre_189L_14days.csv"
HIGH_VOLUME = "bradford_white_re2hp65_high_volume.csv"


@pytest.mark.parametrize("tank", ["tank", "tank_pair"])
def test_the_element_is_found_in_ochre_without_its_column(measured, ask, tank):
    truth = measured(OCHRE, tank)[0]["simulator_truth"]
    [row] = ask("states")
    assert (row["method"], row["coverage"]) == ("inferred", 1)
    assert "inferred" in row["note"]
    assert row["element_kj"] == pytest.approx(truth["W_element_kJ"], rel=0.005)
    assert row["heat_pump_kj"] == pytest.approx(truth["W_heat_pump_kJ"], rel=0.005)
    assert row["idle_kj"] == pytest.approx(truth["W_idle_kJ"], rel=0.02)
    assert row["element_hours"] * 60 == pytest.approx(truth["element_minutes"])
    assert ask("changes") == []


def test_the_balance_gives_ochres_own_heat_pump_cop_and_stored_heat(measured, ask):
    truth = measured(OCHRE, element_electricity=("element_W", "W"))[0]["simulator_truth"]
    [split] = ask("states")
    assert (split["method"], split["note"]) == ("sub-meter", None)
    assert split["element_kj"] == pytest.approx(truth["W_element_kJ"])
    cop = truth["heat_from_heat_pump_kJ"] / truth["W_heat_pump_kJ"]
    assert ask("heat-pump")["cop"] == pytest.approx(cop, rel=0.02)
    assert ask("storage")["stored_change_kj"] == pytest.approx(truth["stored_change_kJ"], rel=0.01)
    emptied = max(ask("run-outs"), key=lambda draw: draw["cold_volume_l"])
    assert emptied["start"].startswith("2025-03-11")


def test_a_quarter_of_the_high_volume_run_comes_from_storage(measured, ask):
    known, table = measured(HIGH_VOLUME)
    tank_c = table[known["read_as"]["tank"]].mean(axis=1)
    stored_kj = 246.1 * 0.998 * 4.182 * (tank_c.iloc[-1] - tank_c.iloc[0])
    row = ask("storage")
    assert (row["q_draws_kj"], row["w_input_kj"]) == pytest.approx((94798.5, 30452.7), rel=1e-4)
    assert row["cop"] == pytest.approx(3.113, abs=0.001)
    assert row["cop_corrected"] == pytest.approx((94798.5 + stored_kj) / 30452.7, abs=0.001)
    assert row["share_from_storage"] == pytest.approx(0.25, abs=0.01)
    assert ask("cop")[0]["cop"] is None

    # The compressor takes under 400 W, so the element's energy lies between these two.
    power_w = table["Power [W]"][table["Power [W]"] > 1000]
    assert (power_w - 400).sum() / 100 < ask("states")[0]["element_kj"] < power_w.sum() / 100
    assert ask("service")[0]["run_outs"] > 0


@pytest.mark.parametrize(
    ("name", "draws", "run_outs"),
    [  # The medium and high UEF patterns have 12 and 14 draws, and the EF test has 6.
        ("bradford_white_re2h50_uef67.csv", 12, 0),
        ("bradford_white_re2hp80_cold50.csv", 14, 0),
        ("lg_aphwc50_uef67.csv", 14, 0),
        ("ge_2014_50gal_ef67.csv", 6, None),
    ],
)
@pytest.mark.slow
def test_rating_tests_have_their_draws_no_run_out_and_no_element(
    measured, ask, name, draws, run_outs
):
    measured(name)
    [service], [split] = ask("service"), ask("states")
    assert (service["draws"], service["run_outs"]) == (draws, run_outs)
    assert split["element_kj"] == 0
    assert split["heat_pump_share"] > 0.98
    if run_outs is not None:  # it has water temperatures; the thesis saw 1.5 to 5
        assert 1.5 < ask("heat-pump")["cop"] < 5
