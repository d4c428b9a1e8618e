import fcntl
import json
import subprocess
import sys
from pathlib import Path

import pytest

from hpwh_daq.config.devices.base import DRIVERS
from hpwh_daq.config.load import examples_folder

pytestmark = pytest.mark.slow

EXAMPLES = [path for path in examples_folder().glob("*.toml") if "[site]" in path.read_text()]
NOTE = "ΔT→5°C"  # not in the code page of Windows
DEMO = "-c hpwh-demo/site.toml"
ANYWHERE = [
    "--help",
    "demo --days 1",
    *(f"check --offline -c {path.name}" for path in EXAMPLES),
    f"daily {DEMO}",
    f"standby {DEMO}",
    f"analyze cop {DEMO}",
    f"report {DEMO} --output report.html",
    f"calibrate set inlet --offset 0.1 {DEMO}",
    f"calibrate list {DEMO}",
    f"note add {NOTE} {DEMO}",
    f"note list --format csv {DEMO}",
    f"rollup {DEMO}",
    f"export --format toa5 --interval 1h {DEMO}",
    f"export -o week.xlsx --interval 1h {DEMO}",
    f"backup -o copy.db {DEMO}",
    f"restore copy.db {DEMO}",
    f"salvage copy.db {DEMO}",
    "init -c new.toml",
    "inspect lab.csv",
    "init --from lab.csv --timezone UTC",
    "import lab.csv --timezone UTC",
    "export -o lab-out.csv",
]
HARDWARE = [
    f"{command} {DEMO} {how}"
    for command in ("run --duration 1s", "check", "watch --duration 1s")
    for how in ("", "--simulate")
] + ["probe ports", "probe scan ./no-port"]


@pytest.fixture(scope="module", params=["blocked", "windows"])
def outcomes(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    for path in examples_folder().glob("*.toml"):
        (folder / path.name).write_bytes(path.read_bytes())
    rows = [f"2026-03-01 00:{minute:02}:00,{20 + minute / 10}" for minute in range(30)]
    (folder / "lab.csv").write_text("\n".join(["time,Ambient (°C)", *rows]), encoding="utf-8")
    (folder / "held.toml").write_text('[site]\nname = "a"\ntimezone = "UTC"\ndatabase = "held.db"')
    held = ["status -c held.toml --format json", "restore copy.db -c held.toml"]
    with (folder / "held.db.daemon.lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # as the daemon of the first release does
        done = subprocess.run(
            [sys.executable, Path(__file__).with_name("elsewhere.py"), request.param],
            input=json.dumps([*ANYWHERE, f"status {DEMO} --format json", *held, *HARDWARE]),
            cwd=folder,
            capture_output=True,
            text=True,
        )
    assert (done.returncode, done.stderr) == (0, "")
    return json.loads(done.stdout)


def test_all_but_the_hardware_commands_work(outcomes):
    failed = {line: outcomes[line]["err"] for line in ANYWHERE if outcomes[line]["status"] != 0}
    assert not failed


def test_the_hardware_commands_say_where_to_run_them(outcomes):
    for line in HARDWARE:
        assert outcomes[line]["status"] == 1, (line, outcomes[line]["err"])
        assert "Run this command on the Linux computer" in outcomes[line]["err"], line


def test_piped_output_is_the_same_bytes_everywhere(outcomes):
    notes = outcomes[f"note list --format csv {DEMO}"]["out"]
    assert NOTE in notes and "\r" not in notes
    assert "\r\r" not in outcomes[f"export --format toa5 --interval 1h {DEMO}"]["out"]


def test_a_running_daemon_is_seen_and_respected(outcomes):
    assert not json.loads(outcomes[f"status {DEMO} --format json"]["out"])["daemon_running"]
    assert json.loads(outcomes["status -c held.toml --format json"]["out"])["daemon_running"]
    assert "already running" in outcomes["restore copy.db -c held.toml"]["err"]


def test_the_settings_of_every_driver_load_without_unix():
    script = (
        "import errno, sys; sys.modules.update(fcntl=None, termios=None); del errno.EREMOTEIO\n"
        "from hpwh_daq.config.devices.base import DRIVERS, settings_class\n"
        "print(len([settings_class(name) for name in DRIVERS]))"
    )
    assert int(subprocess.check_output([sys.executable, "-c", script])) == len(DRIVERS)
