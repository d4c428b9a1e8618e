import numpy as np
import psychrolib
import pytest

from hpwh_daq.analysis.air import Air, cooling_w, inlet_air, site_pressure_pa
from hpwh_daq.analysis.frame import Frame


def air(celsius, percent, pressure_pa=101_325.0):
    return Air.from_humidity(np.array(celsius, float), np.array(percent, float), pressure_pa)


def test_dew_points_are_those_of_the_thesis_conditions():
    assert air([15, 20, 25], [70, 35, 50]).dew_point_c == pytest.approx(
        [9.58, 4.09, 13.86], abs=0.01
    )


def test_pressure_follows_the_standard_atmosphere():
    # ASHRAE Fundamentals, chapter 1, table 1.
    assert site_pressure_pa(1500) == pytest.approx(84_556, abs=2)
    assert site_pressure_pa(None) == 101_325


@pytest.mark.parametrize("pressure_pa", [101_325.0, 70_000.0])
def test_arrays_agree_with_psychrolib(pressure_pa):
    psychrolib.SetUnitSystem(psychrolib.SI)
    points = [(t, rh) for t in (-20, -5, 12.34, 20, 33, 50) for rh in (5, 30, 77, 100)]
    ours = air(*zip(*points, strict=True), pressure_pa)
    theirs = np.array(
        [psychrolib.CalcPsychrometricsFromRelHum(t, rh / 100, pressure_pa) for t, rh in points]
    )
    assert ours.wet_bulb_c == pytest.approx(theirs[:, 1], abs=0.005)
    assert ours.dew_point_c == pytest.approx(theirs[:, 2], abs=0.005)
    assert ours.enthalpy_kj_per_kg == pytest.approx(theirs[:, 4] / 1000, abs=0.005)
    back = Air.from_wet_bulb(ours.dry_bulb_c, theirs[:, 1], pressure_pa)
    assert back.humidity_ratio == pytest.approx(theirs[:, 0], abs=1e-5)


def test_cooling_capacity_at_83_kpa():
    total_w, sensible_w = cooling_w(air([20], [50], 83_000), air([12], [78], 83_000), 0.0708)
    assert (total_w[0], sensible_w[0]) == pytest.approx((673.6, 562.1), rel=0.01)


def test_room_humidity_is_carried_to_the_inlet_as_moisture_and_missing_stays_missing():
    columns = {"air_in": [30, 30], "ambient": [25, 25], "ambient_humidity": [50, np.nan]}
    frame = Frame(np.array([1, 2]), {k: np.array(v, float) for k, v in columns.items()})
    inlet = inlet_air(frame, 101_325)
    assert inlet.dew_point_c[0] == pytest.approx(13.86, abs=0.01)
    assert np.isnan([inlet.dew_point_c[1], inlet.wet_bulb_c[1]]).all()
