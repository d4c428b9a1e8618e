import os
import shutil
from contextlib import suppress

import pytest

from tests.pi import cards
from tests.pi.guest import Guest, scratch_folder
from tests.pi.meter import Meter

_PROGRAMS = "mmdebstrap qemu-system-x86_64 qemu-system-aarch64 qemu-img cpio depmod mke2fs zstd"


@pytest.fixture(scope="module")
def folder():
    if os.geteuid() != 0 or not all(map(shutil.which, _PROGRAMS.split())):
        pytest.fail("The virtual Pi needs root and some programs: see docs/development.md.")
    with scratch_folder() as path:
        yield path


@pytest.fixture(scope="module")
def meter(folder):
    with Meter(folder) as device:
        yield device


@pytest.fixture(scope="module")
def guest(folder):
    """With the work tree installed, and not yet booted. A file's tests share it."""
    with Guest(cards.current(), folder) as made:
        yield made


def pytest_collection_modifyitems(items):
    """In an order that keeps both cores busy to the end."""
    first = ["test_power", "test_upgrade", "test_mishaps", "test_installer"]
    items.sort(key=lambda item: [*first, item.path.stem].index(item.path.stem))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A failure comes with the end of the guest's journal."""
    report = yield
    guest = item.funcargs.get("guest")
    if report.failed and guest is not None and guest.is_on:
        with suppress(OSError, ValueError):
            journal = guest.attempt("journalctl --no-pager --lines 60", seconds=30)
            report.sections.append(("The guest's journal", journal.out))
    return report
