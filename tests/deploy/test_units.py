import re
import subprocess
from pathlib import Path

import pytest

UNITS = sorted((Path(__file__).parents[2] / "deploy" / "systemd").glob("*.service"))


@pytest.fixture(params=UNITS, ids=lambda path: path.name)
def analyze(request, program):
    def run(*args):
        command = [program("systemd-analyze"), *args, request.param]
        return subprocess.run(command, capture_output=True, text=True, check=True)

    return run


def test_systemd_finds_no_fault_in_the_unit(analyze):
    assert analyze("verify").stderr == ""


def test_exposure_is_at_most_3(analyze):
    report = analyze("security", "--offline=true").stdout
    assert float(re.search(r"Overall exposure level for \S+ ([\d.]+)", report)[1]) <= 3
