import json
import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from hpwh_daq.cli.app import main

# As `main` does, but before NumPy loads: its threads would spin on the other workers' cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

pytest_plugins = ["tests.publish.mosquitto", "tests.publish.postgres", "tests.web.browser"]

SHARED = Path(__file__).parents[2] / "shared"


def pytest_xdist_auto_num_workers():
    """One more than the cores, as many tests wait for a server or a daemon."""
    return (os.cpu_count() or 1) + 1


def lacking(reason):
    """CI has everything that a test needs, so there nothing may skip for want of it."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def shared():
    """The reference files, which are kept beside the checkout and never in it."""
    if not SHARED.is_dir():
        lacking("the reference files are not at ../shared")
    return SHARED


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs the real command line in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HPWH_DAQ_CONFIG", raising=False)

    def run(*args):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(arg) for arg in args])
        return Outcome(ended.value.code or 0, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def program():
    """Finds a program that a test runs against."""

    def find(name, *folders):
        path = shutil.which(name, path=os.pathsep.join([os.environ["PATH"], "/usr/sbin", *folders]))
        if path is None:
            lacking(f"{name} is not installed")
        return path

    return find
