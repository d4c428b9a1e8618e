import os
import subprocess
import sys
from pathlib import Path

import pytest

CHECKOUT = Path(__file__).parents[2]

pytestmark = [pytest.mark.install, pytest.mark.timeout(1200)]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_copy_runs_the_demo_outside_the_checkout(tmp_path, source):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    pip = tmp_path / "venv" / "bin" / "pip"
    target = f"git+file://{CHECKOUT}"
    if source == "wheel":
        run(pip, "wheel", "--no-deps", "--wheel-dir", tmp_path, CHECKOUT)
        (target,) = tmp_path.glob("hpwh_daq-*.whl")
    run(pip, "install", "--constraint", CHECKOUT / "constraints.txt", target)

    command = pip.with_name("hpwh-daq")
    days = [
        line for line in run(command, "demo", cwd=tmp_path).splitlines() if " complete " in line
    ]
    # It begins on the 20th day, and in some seasons a week's median places that a day off.
    drips = ["drip" in day for day in days]
    assert (drips[:18], drips[20:]) == ([False] * 18, [True] * 8)
    # Without any extra, every command must at least be able to explain itself.
    assert "fleet" in run(command, "--help", cwd=tmp_path)


def test_the_installer_can_be_repeated_and_keeps_the_site_file(tmp_path):
    environment = os.environ | {"DESTDIR": str(tmp_path), "PYTHON": sys.executable}
    run(CHECKOUT / "deploy" / "install.sh", env=environment)
    site = tmp_path / "etc" / "hpwh-daq" / "site.toml"
    assert f'database = "{tmp_path}/var/lib/hpwh-daq/site.db"' in site.read_text()

    edited = site.read_text() + "# an installer's remark\n"
    site.write_text(edited)
    run(CHECKOUT / "deploy" / "install.sh", env=environment)
    assert site.read_text() == edited
    assert (tmp_path / "opt" / "hpwh-daq" / "current").resolve().name == "b"
    assert run(tmp_path / "usr" / "local" / "bin" / "hpwh-daq", "--version").startswith("hpwh-daq")
    assert (tmp_path / "etc" / "systemd" / "system" / "hpwh-daq.service").is_file()
