"""An upgrade from the release, with the card examined as a cut at each step would leave it."""

import re
import shutil
import subprocess
import time
import zlib
from dataclasses import dataclass

import pytest

from tests.pi import cards
from tests.pi.debian import run
from tests.pi.guest import Guest, patience_s, scratch_folder
from tests.pi.service import MARKS, await_logging, site

pytestmark = MARKS

# Compiling every module in advance would take the emulator ten minutes.
UPGRADE = """cd /home/pi/hpwh-daq; rm -r ./*; tar -x; sync; export PIP_COMPILE=0
(SUDO_USER=pi BASH_ENV=/usr/local/lib/pi/stepwise.bash deploy/install.sh && echo 0 || echo $?
echo "the end" >/run/held) >/run/upgrade.log 2>&1 </dev/null &
"""
# It starts no program while it waits: a FIFO that nobody writes to serves for `sleep`.
NEXT_STEP = """[[ -e /run/pause ]] || mkfifo /run/pause
until [[ -s /run/held ]] || ((SECONDS > 120)); do read -t 0.3 <>/run/pause || true; done
cat /run/held 2>/dev/null || echo "within a step"
"""


@dataclass(frozen=True)
class State:
    """What a boot would find. Each is a digest, or the target of a link."""

    program: str
    unit: str
    web_unit: str
    site_file: str
    enabled: str
    command: str


def digest(path):
    if path.is_symlink():
        return str(path.readlink())
    if path.is_dir():
        return f"{zlib.crc32(repr(sorted((p.name, digest(p)) for p in path.iterdir())).encode()):x}"
    return f"{zlib.crc32(path.read_bytes()):x}" if path.exists() else "missing"


def examine(disk):
    with scratch_folder() as work:
        raw = work / "card.img"
        run("qemu-img", "convert", "-O", "raw", disk, raw)
        # It only plays the journal, as the kernel would.
        assert (
            subprocess.run(
                ["e2fsck", "-p", "-E", "journal_only", raw], capture_output=True
            ).returncode
            < 4
        )
        link = run("debugfs", "-R", "stat /opt/hpwh-daq/current", raw)
        slot = re.search(r'link dest: "(\w+)"', link)[1]
        wanted = f"/opt/hpwh-daq/{slot} /etc/systemd/system /etc/hpwh-daq /usr/local/bin"
        run("debugfs", "-R", f"rdump {wanted} {work}", raw)
        return State(
            program=digest(work / slot),
            unit=digest(work / "system/hpwh-daq.service"),
            web_unit=digest(work / "system/hpwh-daq-web.service"),
            site_file=digest(work / "hpwh-daq/site.toml"),
            enabled=digest(work / "system/multi-user.target.wants/hpwh-daq.service"),
            command=digest(work / "bin/hpwh-daq"),
        )


def as_if_cut(guest):
    """Copy the card without what is still in the guest's memory. Returns the copy."""
    copy = guest.folder / "cut.qcow2"
    guest.monitor("stop")
    shutil.copyfile(guest.disk, copy)
    guest.monitor("cont")
    return copy


@pytest.fixture(scope="module")
def guest(folder):
    with Guest(cards.released(), folder) as made:
        yield made


def upgrade_stepwise(guest):
    """Yields a copy of the card after each step, and every two minutes within the long ones."""
    guest.sh(UPGRADE, cards.pack_checkout())
    started_s, step = time.monotonic(), None
    while step != "the end":
        assert time.monotonic() - started_s < patience_s(1500), "the upgrade does not end"
        step, copy = guest.sh(NEXT_STEP), as_if_cut(guest)
        if step != "within a step":
            guest.sh("rm /run/held")
        yield step, copy
    said = guest.sh("cat /run/upgrade.log")
    assert said.endswith("\n0"), said


def test_a_cut_at_any_step_leaves_the_old_version_or_the_new_one_logging(guest, meter):
    guest.boot(*meter.on_uart())
    guest.use_site(site())
    before = await_logging(guest, meter)
    # As that release's `sudo hpwh-daq backup` leaves it.
    guest.sh("mkdir -m 2755 /var/lib/hpwh-daq/backups; sync")
    old = examine(as_if_cut(guest))

    steps, last_card = [], {}
    for step, copy in upgrade_stepwise(guest):
        steps.append((step, state := examine(copy)))
        print(f"{time.strftime('%X')} cut before {step}")
        kind = state.program, state.unit
        last_card[kind] = copy.rename(last_card.get(kind, copy.with_stem(f"cut{len(steps)}")))

    await_logging(guest, meter)
    assert "/opt/hpwh-daq/b/" in guest.sh(f"cat /proc/{guest.unit('MainPID')}/cmdline")
    assert guest.sh("stat --format '%U %a' /var/lib/hpwh-daq/backups") == "hpwh-daq 2775"
    guest.sh("sync")
    new = examine(as_if_cut(guest))
    guest.cut_power()
    assert new.program != old.program
    assert new.unit == digest(cards.CHECKOUT / "deploy/systemd/hpwh-daq.service")
    assert (new.site_file, new.enabled, new.command) == (old.site_file, old.enabled, old.command)
    assert steps[-1][1] == new
    assert len(steps) > 8
    for step, state in steps:
        for part, found in vars(state).items():
            assert found in (getattr(old, part), getattr(new, part)), f"{part}, before {step}"
    print(f"{len(steps)} cuts left {len(last_card)} pairs of program and unit")

    for card in last_card.values():
        card.replace(guest.disk)
        guest.boot(*meter.on_uart())
        after = await_logging(guest, meter)
        assert after.value[: len(before)].tolist() == before.value.tolist()
        guest.cut_power()
