import errno
import math

import pytest
from pytest import approx

from hpwh_drivers.ads1115 import Ads1115, AnalogInput
from hpwh_drivers.contract import DeviceError, Fault
from hpwh_drivers.host import Host
from tests.drivers.pi import Pi, mistakes

ADC = 'driver = "ads1115"'
HMP60 = 'signal_range = ["0 V", "1 V"]; measuring_range = ["-40 degC", "60 degC"]'
LOOP = 'signal_range = ["4 mA", "20 mA"]; measuring_range = ["0 W/m2", "1600 W/m2"]'


@pytest.fixture
def pi(tmp_path):
    return Pi(
        tmp_path,
        ADC,
        air=f'point = "A0"; {HMP60}; role = "ambient"',
        sun=f'point = "A1"; {LOOP}; shunt = "150 ohm"; role = "solar"',
        tank='point = "A2-A3"; sensor = "type_t"; cold_junction = "air"',
    )


def test_signals_are_scaled_along_a_straight_line(pi):
    pi.emulator.forced_mv = {"A0": 650, "A1": 12 * 150, "A2-A3": -0.6015625}
    assert pi.read() == approx({"air": 25, "sun": 800, "tank": -0.6015625})
    assert not pi.faults
    assert [c.source_unit.name for c in pi.channels.values()] == ["degC", "W/m2", "mV"]


def test_the_simulated_values_come_back_within_a_count(pi):
    values = {"air": 19.37, "sun": 0.0, "tank": 1.234}
    assert pi.read(**values) == approx(values, abs=0.004)


@pytest.mark.parametrize(
    ("keys", "word"),
    [  # start, input, gain, single shot; 16 a second, no comparator
        ('point = "A0"', 0b1_100_001_1_001_00011),
        ('point = "A0-A1"; full_scale = "256 mV"', 0b1_000_101_1_001_00011),
        (f'point = "A3"; {HMP60}', 0b1_111_010_1_001_00011),
    ],
)
def test_the_configuration_word_follows_the_data_sheet(tmp_path, keys, word):
    pi = Pi(tmp_path, ADC, x=keys)
    pi.read()
    assert bytes(pi.emulator.read(1)) == word.to_bytes(2)


@pytest.mark.parametrize(
    ("point", "mv", "faults"),
    [
        ("A1", 3.7 * 150, {}),
        ("A1", 3.5 * 150, {"sun": Fault.OPEN_CIRCUIT}),
        ("A1", 20.5 * 150, {}),
        ("A1", 21 * 150, {"sun": Fault.OUT_OF_RANGE}),
        ("A0", -2, {}),
        ("A0", 1600, {"air": Fault.OUT_OF_RANGE}),
        ("A2-A3", 300, {"tank": Fault.OUT_OF_RANGE}),
        ("A2-A3", -300, {"tank": Fault.OUT_OF_RANGE}),
    ],
)
def test_a_signal_beyond_its_range_is_kept_and_flagged(pi, point, mv, faults):
    pi.emulator.forced_mv[point] = mv
    assert all(map(math.isfinite, pi.read().values()))
    assert pi.faults == faults
    assert pi.diagnosed() == [f"input_{point}"] * len(faults)


def test_an_input_held_by_its_protection_diode_is_flagged(tmp_path):
    pi = Pi(tmp_path, ADC, x='point = "A0"')
    assert pi.read(x=3800) == {"x": 3800}
    assert pi.faults == {"x": Fault.OUT_OF_RANGE}


def test_a_slow_conversion_never_gives_the_previous_input(pi):
    pi.emulator.busy_polls = 2
    assert pi.read(air=20, sun=400, tank=1) == approx({"air": 20, "sun": 400, "tank": 1})
    pi.emulator.busy_polls = 1000
    with pytest.raises(DeviceError, match="did not finish"):
        pi.read()


@pytest.mark.parametrize(
    ("number", "said"),
    [
        (errno.EREMOTEIO, "no ADS1115 answers at 0x48"),
        (errno.ENOENT, "dtparam=i2c_arm=on"),
        (errno.EACCES, "usermod -aG i2c"),
        (errno.EBUSY, "a kernel driver holds"),
    ],
)
def test_a_missing_chip_or_bus_is_named_and_recovers(pi, number, said):
    pi.emulator.error = number
    with pytest.raises(DeviceError, match=said):
        pi.diagnosed()
    pi.emulator.error = None
    assert pi.read(air=20)["air"] == approx(20)


def test_the_real_library_names_a_bus_that_is_not_there():
    with pytest.raises(DeviceError, match="/dev/i2c-999 does not exist"):
        Ads1115(Host(), 999, 0x48, {"A0": AnalogInput(2048)}).read()


@pytest.mark.parametrize(
    ("keys", "blamed"),
    [
        (LOOP, "shunt: a signal in mA needs one"),
        (f'{LOOP}; shunt = "250 ohm"', "signal_range: reaches 5 V"),
        (f'{HMP60}; full_scale = "0.512 V"', "full_scale: would clip"),
        ('full_scale = "1 V"', 'full_scale: use "6.144 V"'),
        ('signal_range = ["0 V", "1 V"]', "measuring_range: missing"),
        (HMP60.replace("1 V", "0 V"), "signal_range: give two different ends"),
        (HMP60.replace("60 degC", "140 degF"), "measuring_range: give two different ends"),
        (HMP60.replace(" V", " W"), "signal_range: give it in V, mV or mA"),
    ],
)
def test_scaling_that_would_read_wrongly_is_refused(tmp_path, keys, blamed):
    assert f"x.{blamed}" in mistakes(tmp_path, ADC, x=f'point = "A0"; {keys}')
