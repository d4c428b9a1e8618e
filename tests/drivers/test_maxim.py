"""The MAX31856 and MAX31865. Register values are those of their data sheets."""

import errno
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from hpwh_drivers import max31856, max31865
from hpwh_drivers.contract import DeviceError, Fault
from hpwh_drivers.host import Host
from tests.drivers.pi import Pi, mistakes

TYPE_T = 'driver = "max31856"; chip_select = 0; sensor = "type_t"'
RTD = 'driver = "max31865"; chip_select = 0'
PT100 = f'{RTD}; sensor = "pt100"; wires = 4; reference_resistor = "430 ohm"'


@pytest.mark.parametrize(
    ("probe", "celsius", "junction", "junction_c"),
    [
        ("019000", 25, "7ffc", 127.984375),
        ("000000", 0, "1900", 25),
        ("fff000", -1, "e700", -25),
        ("f06000", -250, "c900", -55),
        ("064f1f", 100.9375, "0003", 0),
    ],
)
def test_thermocouple_registers_keep_sign_and_fraction(probe, celsius, junction, junction_c):
    scan = max31856.decode(bytes.fromhex(f"{junction}{probe}00"))
    assert scan.values == {"temperature": celsius, "cold_junction": junction_c}
    assert not scan.faults


@pytest.mark.parametrize(
    ("word", "celsius"),
    [("35ee", -40), ("4000", 0), ("44fc", 20), ("4c6a", 50), ("4ee0", 60), ("58a4", 100)],
)
def test_rtd_registers_match_the_table_for_400_ohm(word, celsius):
    scan = max31865.decode(bytes.fromhex(f"80{word}ff00010000"), 100, 400)
    assert scan.values["temperature"] == approx(celsius, abs=0.03)
    assert not scan.faults


@settings(derandomize=True, deadline=None)
@given(st.binary(min_size=8, max_size=8))
def test_any_registers_give_a_number_or_a_fault(data):
    for scan in (max31856.decode(data[:6]), max31865.decode(data, 100, 430)):
        assert math.isfinite(scan.values["temperature"]) or scan.faults["temperature"]


def test_a_thermocouple_is_set_up_once_and_then_read_without_waiting(tmp_path):
    pi = Pi(tmp_path, f"{TYPE_T}; mains_hz = 50", t="", cj='point = "cold_junction"')
    assert pi.read(t=51.5, cj=-3.25) == {"t": 51.5, "cj": -3.25}
    assert pi.emulator.registers[:2].hex() == "9107"
    pi.slept_s = 0
    assert pi.read(t=-7)["t"] == -7
    assert pi.slept_s == 0
    assert not pi.reply.events


def test_a_brown_out_is_reported_and_never_read_as_type_k(tmp_path):
    pi = Pi(tmp_path, TYPE_T, t="")
    pi.read(t=20)
    pi.emulator.power_up()
    assert pi.read(t=60) == {"t": 60}
    assert [event.code for event in pi.reply.events] == ["chip_reset"]
    pi.emulator.registers[1] = 0x03  # still converting, but as type K
    assert pi.read(t=80) == {"t": 80}


@pytest.mark.parametrize(
    ("bits", "faults"),
    [
        (0x01, {"t": Fault.OPEN_CIRCUIT}),
        (0x02, {"t": Fault.SENSOR_FAULT, "cj": Fault.SENSOR_FAULT}),
        (0x40, {"t": Fault.OUT_OF_RANGE}),
        (0x80, {"t": Fault.OUT_OF_RANGE, "cj": Fault.OUT_OF_RANGE}),
    ],
)
def test_thermocouple_fault_bits_become_faults(tmp_path, bits, faults):
    pi = Pi(tmp_path, TYPE_T, t="", cj='point = "cold_junction"')
    pi.emulator.fault_bits = bits
    pi.read(t=40, cj=20)
    assert pi.faults == faults


def test_results_from_before_any_conversion_are_not_zero_degrees():
    assert max31856.decode(bytes(6)).faults["temperature"] is Fault.SENSOR_FAULT


@pytest.mark.parametrize(("device", "code"), [(TYPE_T, "open_thermocouple"), (PT100, "open_rtd")])
def test_an_open_probe_is_named_until_it_is_mended(tmp_path, device, code):
    pi = Pi(tmp_path, device, t="")
    pi.read(t=math.nan)
    assert pi.faults == {"t": Fault.OPEN_CIRCUIT}
    assert pi.diagnosed() == [code]
    assert pi.read(t=30)["t"] == approx(30, abs=0.02)
    assert not pi.faults
    assert pi.diagnosed() == []


@pytest.mark.parametrize("device", [TYPE_T, PT100])
@pytest.mark.parametrize(
    ("attribute", "value", "said"),
    [
        ("miso", 0x00, "no MAX318.. answers on /dev/spidev0.0"),
        ("miso", 0xFF, "no MAX318.. answers"),
        ("error", errno.ENOENT, "dtparam=spi=on"),
        ("error", errno.EACCES, "usermod -aG spi"),
        ("error", errno.EINVAL, "refuses SPI mode 1"),
    ],
)
def test_a_missing_chip_or_bus_is_named_and_recovers(tmp_path, device, attribute, value, said):
    pi = Pi(tmp_path, device, t="")
    pi.read(t=20)
    setattr(pi.emulator, attribute, value)
    for call in (pi.read, pi.diagnosed):
        with pytest.raises(DeviceError, match=said):
            call()
    setattr(pi.emulator, attribute, None)
    assert pi.read(t=45)["t"] == approx(45, abs=0.02)


def test_the_real_library_names_a_bus_that_is_not_there():
    pytest.importorskip("spidev")
    with pytest.raises(DeviceError, match=r"spidev999.1 does not exist.*spi999-2cs"):
        max31856.Max31856(Host(), 999, 1, "type_t").read()


@pytest.mark.parametrize(("wires", "error_k"), [(2, 0.26), (3, 0), (4, 0)])
def test_three_and_four_wires_cancel_the_leads(tmp_path, wires, error_k):
    keys = f'{RTD}; sensor = "pt1000"; wires = {wires}; reference_resistor = "4300 ohm"'
    pi = Pi(tmp_path, keys, t="", r='point = "resistance"')
    pi.emulator.lead_ohm = 0.5
    values = pi.read(t=60)
    assert values["t"] == approx(60 + error_k, abs=0.02)
    assert values["r"] == approx(1232.42 + 3.84 * error_k, abs=0.08)


@pytest.mark.parametrize(
    ("attribute", "value", "code"),
    [
        ("ohm", 0.0, "rtd_wiring"),
        ("wiring_bits", 0x08, "rtd_wiring"),
        ("wiring_bits", 0x20, "open_rtd"),
        ("reference_ohm", 4300, "rtd_range"),
    ],
)
def test_rtd_wiring_faults_are_found_on_every_read(tmp_path, attribute, value, code):
    pi = Pi(tmp_path, PT100, t="")
    pi.read(t=20)
    setattr(pi.emulator, attribute, value)
    pi.read()
    assert pi.faults["t"]
    assert [finding.code for finding in pi.reply.findings] == [code]


def test_eight_rtds_fit_a_second_and_carry_no_current_between_reads(tmp_path):
    pi = Pi(tmp_path, f"{PT100}; mains_hz = 50", t="")
    pi.read(t=20)
    assert 0.0625 < pi.slept_s < 0.1
    assert pi.emulator.registers[0] == 0x01


@pytest.mark.parametrize(
    ("device", "channel", "blamed"),
    [
        ('driver = "max31856"; chip_select = 0', "", "d.sensor: missing"),
        (f'{RTD}; sensor = "pt100"; wires = 2', "", "d.reference_resistor: missing"),
        (PT100.replace("pt100", "pt1000"), "", "d.reference_resistor: does not suit"),
        (TYPE_T, 'sensor = "type_t"', "t.sensor: belongs in the device's section"),
        (TYPE_T, 'point = "junction"', "t.point: unknown point"),
        (f"{TYPE_T}; [devices.e]; {PT100}", "", "e.chip_select: 'd' has it too"),
    ],
)
def test_settings_that_would_read_wrongly_are_refused(tmp_path, device, channel, blamed):
    assert blamed in mistakes(tmp_path, device, t=channel)
