import time
import tomllib

import pytest

from hpwh_daq.commission.discovery import toml_section
from hpwh_daq.simulate.bench import Bench
from tests.benches import example, site_from
from tests.sites import START_MS

SITE = """
[devices]
m = { driver = "wattnode", port = "/dev/bus", address = 2, ct_amps = 30 }
v = { driver = "vaisala", port = "/dev/bus", address = 3 }
g = { driver = "modbus", port = "/dev/bus", address = 5 }
[channels]
e = { device = "m", point = "energy" }
t = { device = "v", point = "temperature" }
w = { device = "g", unit = "W", register = { address = 8, type = "float32", words = "low_first" } }
"""


@pytest.fixture
def port(tmp_path):
    with Bench(site_from(tmp_path, SITE), START_MS) as bench:
        yield bench.wires["/dev/bus"].serve_pty()
        assert not any(emulator.writes for emulator in bench.emulators.values())


def test_a_scan_tells_the_devices_apart_and_its_snippet_is_a_site_file(tmp_path, cli, port):
    outcome = cli(
        "probe", "scan", port, "--addresses", "1-5", "--timeout", "0.5s", "--format", "json"
    )
    found = [tuple(row.values()) for row in outcome.json]
    assert found == [(2, "wattnode", 30), (3, "vaisala", None), (5, "modbus", None)]
    assert list(site_from(tmp_path, outcome.err).devices) == ["wattnode_2", "vaisala_3", "modbus_5"]


def test_a_register_is_shown_every_way(cli, port):
    outcome = cli("probe", "register", port, "8", "--address", "5", "--format", "json")
    values = {(r["type"], r["words"], r["swap_bytes"]): r["value"] for r in outcome.json}
    assert values["float32", "low_first", False] == 3
    assert values["uint32", "high_first", False] == 0x4040
    assert 'type = "float32", words = "low_first"' in outcome.err


def test_a_missing_port_is_not_taken_for_an_empty_bus(cli, tmp_path):
    outcome = cli("probe", "scan", tmp_path / "none")
    assert (outcome.status, "not there" in outcome.err) == (1, True)


def test_ports_are_listed_by_default(cli):
    assert all("port" in row for row in cli("probe", "--format", "json").json)


def test_what_a_device_calls_itself_stays_text_in_a_snippet():
    text = toml_section("channels", 'T(1)"]\n', {"point": 'a"\n[site]'})
    assert tomllib.loads(text) == {"channels": {"T_1": {"point": 'a"\n[site]'}}}


def test_a_loggers_fields_are_listed_with_a_snippet_that_is_a_site_file(tmp_path, cli):
    site = example(tmp_path, "protocol")
    with Bench(site, round(time.time() * 1000)) as bench:
        (wire,) = bench.wires.values()
        outcome = cli("probe", "logger", wire.serve_tcp(), "--format", "json")
    assert [row["field"] for row in outcome.json] == [c.point for c in site.channels.values()]
    drafted = site_from(tmp_path, outcome.err.partition("Its tables")[0])
    assert drafted.devices["Min"].utc_offset == "-07:00"
    assert drafted.channels["Min_Draw_gal_Tot"].unit == "L"
