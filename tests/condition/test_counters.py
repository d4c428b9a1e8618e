from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpwh_daq.condition.counters import Bookkeeper, Total
from hpwh_daq.config.channel import ChannelSection, resolve
from hpwh_daq.series import Flag, Series
from hpwh_daq.times import DAY_MS
from hpwh_drivers.contract import Counter, Point


def channel(unit="Wh", role="heater_electricity", **counter):
    return resolve("c", ChannelSection(device="d", role=role), Point("p", unit, Counter(**counter)))


def book(totals, meter=None, step_ms=1000, ids=None):
    """Feeds one total at a time, each through a new keeper, as if committed in between."""
    baseline, parts = None, []
    for index, total in enumerate(totals):
        time_ms, value = total if isinstance(total, tuple) else ((index + 1) * step_ms, total)
        keeper = Bookkeeper(meter or channel(), baseline and replace(baseline))
        parts.append(keeper.book([Total(time_ms, step_ms, value, 0, ids and ids[index])]))
        baseline = keeper.baseline
    return Series.join(parts)


def booked(*args, **options):
    return book(*args, **options).usable().value.sum()


@pytest.mark.parametrize(
    ("totals", "expected"),
    [
        pytest.param([5000, 5001, 5003], 3, id="steady"),
        pytest.param([5000, 5001, 0, 0, 5004, 5005], 5, id="zeros for two polls"),
        pytest.param([10, 11, 0, 0, 0, 0, 0, 17], 7, id="zeros on a nearly new meter"),
        pytest.param([5000, *[0] * 300, 5300, 5301], 301, id="zeros for five minutes"),
        pytest.param([5000, 5001, 9e9, 5003], 3, id="one wild total"),
        pytest.param([5000, 5002, 5001, 5002, 5003], 3, id="a small step back"),
        pytest.param([5000, 5001, *range(4900, 4910)], 10, id="a large step back that stays"),
        pytest.param([5000, 5001, *range(4902, 4908), 5008], 8, id="a large step back that passes"),
        pytest.param([5000, 5001, 0, 1, 2, 3, 4], 5, id="reset"),
        pytest.param([5000, 5001, 0.5, 1.5, 2.5], 3.5, id="reset, with zero never seen"),
        pytest.param([5000, 5001, *[0] * 300, 1, 2], 3, id="reset while idle"),
        pytest.param([5000, 5001, 90_000, 90_001, 90_002, 90_003], 4, id="replaced, higher"),
        pytest.param([5000, 5001, 3000, 3001, 3002, 3003], 4, id="replaced, lower"),
        pytest.param([5000, np.nan, 5002], 2, id="no number"),
    ],
)
def test_energy_is_booked_once(totals, expected):
    assert booked(totals) == pytest.approx(expected)


def test_the_moment_of_a_replacement_is_flagged_and_not_zero():
    amounts = book([5000, 5001, 90_000, 90_001, 90_002])
    assert amounts.flags.tolist() == [0, Flag.COUNTER_JUMP, 0]
    assert np.isnan(amounts.value[1])


def test_another_serial_number_is_another_meter_however_close_its_total():
    assert booked([100, 101, 110, 111], ids=["a", "a", "b", "b"]) == 2


@pytest.mark.parametrize("totals", [[65_530, 65_535, 3, 8], [65_530, 0, 4, 8]])
def test_a_16_bit_counter_rolls_over(totals):
    meter = channel("L", "water_flow", wraps_at=65_536 / 40)
    assert booked([pulses / 40 for pulses in totals], meter) == pytest.approx(14 / 40)


def test_a_16_bit_counter_that_may_have_lapped_unseen_is_not_believed():
    meter = channel("L", "water_flow", wraps_at=65_536 / 40)
    assert book([(1000, 100.0), (14 * DAY_MS, 300.0)], meter).flags[0] & Flag.COUNTER_JUMP


def test_a_16_bit_counter_that_a_power_cut_reset_has_not_rolled_over():
    meter = channel("L", "water_flow", wraps_at=65_536 / 40)
    totals = [(1000, 1375.0), *((61_000 + n * 1000, 0.075 + n) for n in range(4))]
    assert booked(totals, meter) == pytest.approx(3)


def test_a_gap_is_bridged_by_one_amount_that_spans_it():
    amounts = book([(1000, 5000.0), (7_201_000, 6000.0)])
    assert (amounts.value[0], amounts.duration_ms[0]) == (1000, 7_200_000)
    assert amounts.flags[0] == Flag.BRIDGED


def test_a_reset_during_a_gap_books_no_guess():
    totals = [(1000, 5000.0), *((DAY_MS + n * 1000, 700.0 + n) for n in range(4))]
    assert booked(totals) == 3


def test_float32_steps_of_a_large_total_add_up():
    true_wh = 65_536_000 + np.arange(3601) * 500 / 3600
    shown_wh = (true_wh / 1000).astype(np.float32).astype(float) * 1000
    assert booked(shown_wh.tolist()) == pytest.approx(500, abs=7.9)


def test_a_net_meter_may_run_backwards():
    assert booked([100, 99, 97], channel(role="house_electricity", signed=True)) == -3


glitches = st.sampled_from([None, None, None, "zero", "wild", "back", "lost"])


@settings(derandomize=True, deadline=None, max_examples=150)
@given(st.lists(st.tuples(st.integers(0, 12), glitches), max_size=60), st.integers(0, 2**32 - 1))
def test_no_passing_glitch_changes_the_total(steps, first_pulses):
    meter = channel("L", "water_flow", wraps_at=2**32 / 40)
    pulses, shown = first_pulses + 1000, []
    for index, (step, glitch) in enumerate([(0, None), *steps, (1, None), (1, None)]):
        pulses += step
        wrong = {
            "zero": 0,
            "wild": pulses + (index + 1) * 10**7,
            "back": pulses - 20,
            "lost": np.nan,
        }
        shown.append(wrong.get(glitch, pulses) % 2**32 / 40)
    amounts = book(shown, meter)
    assert amounts.value.sum() == pytest.approx((pulses - first_pulses - 1000) / 40, abs=1e-4)
    assert (amounts.value >= 0).all()
