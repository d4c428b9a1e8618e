"""A wrong site file, and a card that is full or read-only: the daemon logs on, and says so."""

import numpy as np
import pytest

from tests.pi.guest import until
from tests.pi.service import DATA, MARKS, SITE_FILE, await_alert, await_logging, site

pytestmark = MARKS

GOOD = site(more='[alerts]\nafter = "0 s"\n[alerts.webhook]')
BAD = GOOD.replace("baud =", "buad =")


@pytest.fixture(scope="module", autouse=True)
def installed(guest, meter):
    guest.boot(*meter.on_uart())
    guest.sh("umask 077; echo http://127.0.0.1:8099/hook >/etc/hpwh-daq/webhook-url")
    guest.use_site(GOOD)
    await_logging(guest, meter)


def reboot(guest, meter):
    guest.sh("sync")
    guest.cut_power()
    guest.boot(*meter.on_uart())


def assert_held_and_resumed(guest, meter, reads, mend):
    """It polls and alerts, and after `mend` every read since the first `reads` is stored."""
    await_alert(guest, "storage", "started")
    polled = len(meter.read_at_s)
    until(lambda: len(meter.read_at_s) > polled + 3, "polls")
    assert guest.unit("ActiveState") == "active"
    status = guest.as_pi("hpwh-daq status")
    assert (status.status, "UNHEALTHY" in status.out) == (1, True), status
    guest.sh(mend)
    stored = await_logging(guest, meter).value
    assert stored[stored > reads].tolist() == np.arange(reads + 1, stored[-1] + 1).tolist()
    assert guest.unit("NRestarts") == "0"
    await_alert(guest, "storage", "cleared")
    guest.sh("rm /run/webhook")


def test_with_a_mistake_a_boot_logs_on_and_alerts_and_a_reload_fails(guest, meter):
    guest.sh("systemctl stop hpwh-daq")
    guest.write(SITE_FILE, BAD)
    reboot(guest, meter)
    await_logging(guest, meter)
    assert "buad" in await_alert(guest, "site_file", "started")["detail"]
    status = guest.as_pi("hpwh-daq status")
    assert (status.status, "buad" in status.out) == (2, True), status
    guest.write(SITE_FILE, GOOD)
    assert guest.as_pi("sudo systemctl reload hpwh-daq").status == 0
    await_alert(guest, "site_file", "cleared")
    guest.write(SITE_FILE, BAD)
    assert guest.as_pi("sudo systemctl reload hpwh-daq").status == 1
    await_logging(guest, meter)
    guest.write(SITE_FILE, GOOD)


def test_a_stop_and_a_boot_on_a_full_card(guest, meter):
    # Root's reserve too, so that systemd finds no room either.
    fill = "fallocate -l $(($(stat -f -c '%f * %S' /) - 60000000)) /filler"
    rest = "cat /dev/zero >>/rest || true; sync; for n in $(seq 200); do echo >>/rest$n; done"
    guest.attempt(f"{fill}; {rest}")
    await_alert(guest, "storage", "started")
    reads = len(meter.read_at_s)
    until(lambda: len(meter.read_at_s) > reads + 3, "readings that can only be held")
    guest.sh("systemctl stop hpwh-daq")
    guest.attempt(rest)  # the stop has freed what it did not need of its reserve
    reboot(guest, meter)
    assert_held_and_resumed(guest, meter, reads, "rm /filler /rest*")


def test_a_start_and_a_restart_on_a_read_only_card(guest, meter):
    # The kernel's emergency remount, which leaves the card as after an error of ext4's.
    guest.sh("systemctl stop hpwh-daq; sync; echo u >/proc/sysrq-trigger")
    until(lambda: guest.attempt("touch /probe").status, "the card to be read-only")
    reads = len(meter.read_at_s)
    guest.sh("systemctl start hpwh-daq")
    until(lambda: len(meter.read_at_s) > reads + 3, "readings that can only be held")
    guest.sh("systemctl stop hpwh-daq; rm -f /run/webhook; systemctl start hpwh-daq")
    assert_held_and_resumed(guest, meter, reads, "mount -o remount,rw /")


def test_a_start_on_a_database_that_may_not_be_written(guest, meter):
    guest.sh(f"systemctl stop hpwh-daq; chmod a-w {DATA}/site.db")
    reads = len(meter.read_at_s)
    guest.sh("systemctl start hpwh-daq")
    assert_held_and_resumed(guest, meter, reads, f"chmod ug+w {DATA}/site.db")
