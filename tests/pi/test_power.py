"""Power cuts, and the wrong clock that a Pi wakes up with."""

import random
import time

import numpy as np
import pytest

from hpwh_daq.series import Flag
from tests.pi.guest import patience_s, until
from tests.pi.service import MARKS, await_logging, committed, site

pytestmark = MARKS

CUTS, COMMIT_S = 20, 5

# systemd and timesyncd each put a clock from 1970 forward to a date that they know. This undoes it.
BACK_TO_1970 = """
[Unit]
ConditionKernelCommandLine=time_server=off
After=systemd-timesyncd.service
Before=hpwh-daq.service
[Service]
Type=oneshot
ExecStart=/bin/date --set=@60
[Install]
WantedBy=multi-user.target
"""


@pytest.fixture(scope="module", autouse=True)
def installed(guest, meter):
    guest.boot(*meter.on_uart())
    guest.write("/etc/systemd/system/1970.service", BACK_TO_1970)
    guest.sh("systemctl enable 1970.service")
    guest.use_site(site(commit_s=COMMIT_S))
    await_logging(guest, meter)


def test_each_power_cut_loses_at_most_one_commit_interval(guest, meter):
    chance, cuts = random.Random(1), []
    for _ in range(CUTS):
        time.sleep(chance.uniform(0, 2 * COMMIT_S))
        guest.cut_power()
        reads = len(meter.read_at_s)
        # A commit takes a moment itself, which is some ten times longer in the emulator.
        cuts.append((reads, time.monotonic() - COMMIT_S - patience_s(1)))
        guest.boot(*meter.on_uart())
        until(lambda reads=reads: len(meter.read_at_s) > reads, "the daemon to poll again")
    readings = await_logging(guest, meter)
    stored = readings.value.astype(int).tolist()
    assert stored == sorted(set(stored))
    assert (np.diff(readings.time_ms) > 0).all()
    first, lost = 1, []
    for last, safe_s in cuts:
        missing = sorted(set(range(first, last + 1)) - set(stored))
        assert all(meter.read_at_s[n - 1] > safe_s for n in missing), (missing, last)
        first = last + 1
        lost.append(len(missing))
    print(f"Scans lost at each cut, with commits every {COMMIT_S} s: {lost}")
    assert "corrupt" not in guest.sh("ls /var/lib/hpwh-daq")


def test_a_boot_in_1970_logs_at_once_and_is_restamped_after_the_sync(guest, meter):
    guest.cut_power()
    reads = len(meter.read_at_s)
    guest.boot(*meter.on_uart(), "-rtc", "base=1970-01-01T00:00:00", kernel="time_server=off")
    readings = await_logging(guest, meter)
    assert guest.sh("date +%Y") == "1970"
    assert (readings.flags[readings.value > reads] & Flag.UNVERIFIED_TIME).all()
    earlier = readings[readings.value <= reads]

    uptime_s = float(guest.sh("cat /proc/uptime").split()[0])
    guest.write("/run/true-offset", str(time.time() - uptime_s))
    guest.sh("systemctl restart systemd-timesyncd")

    def restamped():
        found = committed(guest)
        return not (found.flags[found.value > reads] & Flag.UNVERIFIED_TIME).any()

    until(restamped, "the readings to be verified")
    readings = await_logging(guest, meter)
    assert readings.time_ms[: len(earlier)].tolist() == earlier.time_ms.tolist()
    since = readings[readings.value > reads]
    assert since.value.tolist() == list(range(reads + 1, reads + 1 + len(since)))
    true_s = np.array(meter.read_at_s)[since.value.astype(int) - 1] + time.time() - time.monotonic()
    assert np.abs(since.time_ms / 1000 - true_s).max() < patience_s(2)
