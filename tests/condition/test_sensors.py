"""Against NIST's ITS-90 tables (SRD 60) and the Pt100 table in the MAX31865 data sheet."""

import math

import pytest

from hpwh_daq.condition.sensors import to_celsius, to_signal

NIST_C = (-100, -20, 0, 10, 25, 40, 60, 80, 100, 200)
NIST_MV = {
    "type_t": (-3.379, -0.757, 0, 0.391, 0.992, 1.612, 2.468, 3.358, 4.279, 9.288),
    "type_k": (-3.554, -0.778, 0, 0.397, 1.000, 1.612, 2.436, 3.267, 4.096, 8.138),
}
PT100 = {-200: 18.52, -100: 60.26, -40: 84.27, 0: 100, 20: 107.79, 60: 123.24, 200: 175.86}


@pytest.mark.parametrize("sensor", NIST_MV)
def test_thermocouples_follow_the_nist_tables(sensor):
    for celsius, mv in zip(NIST_C, NIST_MV[sensor], strict=True):
        assert to_signal(sensor, celsius, 0) == pytest.approx(mv, abs=0.00051)
        assert to_celsius(sensor, mv, 0) == pytest.approx(celsius, abs=0.02)


def test_the_cold_junction_is_added_in_millivolts_not_in_degrees():
    assert to_celsius("type_t", 2.468 - 0.992, 25) == pytest.approx(60, abs=0.03)
    assert to_signal("type_t", 10, 25) == pytest.approx(0.391 - 0.992, abs=0.001)


@pytest.mark.parametrize(("sensor", "times"), [("pt100", 1), ("pt1000", 10)])
def test_platinum_follows_the_published_table(sensor, times):
    for celsius, ohm in PT100.items():
        assert to_signal(sensor, celsius, None) == pytest.approx(ohm * times, abs=0.005 * times)
        assert to_celsius(sensor, ohm * times, math.nan) == pytest.approx(celsius, abs=0.015)


@pytest.mark.parametrize("convert", [to_celsius, to_signal])
@pytest.mark.parametrize("sensor", ["type_t", "type_k", "pt100", "pt1000"])
@pytest.mark.parametrize("value", [math.nan, math.inf, -1e300, 9999])
def test_what_is_out_of_range_is_missing(convert, sensor, value):
    assert math.isnan(convert(sensor, value, 20))


@pytest.mark.parametrize("convert", [to_celsius, to_signal])
@pytest.mark.parametrize("junction_c", [None, math.nan, 5000])
def test_a_thermocouple_without_a_sound_cold_junction_is_missing(convert, junction_c):
    assert math.isnan(convert("type_t", 1, junction_c))
