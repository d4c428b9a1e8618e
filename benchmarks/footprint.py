"""CPU, memory and disk writes of the daemon beside its peers, all polling one device at once.

    python -m benchmarks.footprint [--minutes 62] [--channels 32]
    python -m benchmarks.footprint --days 3 [--speed 100] [--interval 1]

The peers are Debian's collectd (collectd-core, libmodbus5) and a bare pymodbus + sqlite3 loop.
A run of over an hour takes in a compaction and four rollups.
With --days the daemon runs alone on a fast clock, to show whether it grows.
"""

import argparse
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from benchmarks.workload import COMMAND, ROLES, device, write_site

_WARM_UP_S = 20

_FLOOR = """
import sqlite3, struct, sys, time
from pymodbus.client import ModbusTcpClient
port, count, path = int(sys.argv[1]), int(sys.argv[2]), sys.argv[3]
db = sqlite3.connect(path)
db.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; CREATE TABLE scans (t, data)")
client = ModbusTcpClient("127.0.0.1", port=port)
while True:
    time.sleep(1 - time.time() % 1)
    words = []
    for first in range(0, 2 * count, 124):
        words += client.read_holding_registers(first, count=min(124, 2 * count - first)).registers
    now = round(time.time())
    db.execute("INSERT INTO scans VALUES (?, ?)", (now, struct.pack(f">{len(words)}H", *words)))
    if now % 10 == 0:
        db.commit()
"""

# The real command, threads and jobs, with its clock, its waits and its schedule sped up alike.
_FAST = """
import os, queue, sys, threading, time
os.environ["OPENBLAS_NUM_THREADS"] = "1"
from hpwh_daq.acquire.clock import SystemClock
from hpwh_daq.cli.app import main
from hpwh_daq.jobs import Jobs
speed, wait, add = int(sys.argv[1]), threading.Event.wait, Jobs.add
offset_ms = round(time.time() * 1000 - time.monotonic() * 1000 * speed)
SystemClock.monotonic_ms = lambda _: round(time.monotonic() * 1000 * speed)
SystemClock.wall_offset_ms = lambda _: offset_ms
SystemClock.is_synchronised = lambda _: True
threading.Event.wait = lambda self, timeout=None: wait(self, timeout and timeout / speed)
Jobs.add = lambda self, name, work, every_s, **more: add(self, name, work, every_s / speed, **more)
class Queue(queue.SimpleQueue):
    def get(self, block=True, timeout=None):
        return super().get(block, timeout and timeout / speed)
queue.SimpleQueue = Queue
main(sys.argv[2:])
"""


def collectd_command(folder: Path, port: int, channels: int) -> list[str]:
    program = shutil.which("collectd", path="/usr/sbin:/usr/bin")
    if program is None:
        sys.exit("This needs collectd: apt-get install collectd-core libmodbus5")
    data = "".join(
        f'<Data "t{n}">\nRegisterBase {2 * n}\nRegisterType Float\nType temperature\n'
        f'Instance "t{n}"\n</Data>\n'
        for n in range(channels)
    )
    collect = "".join(f'Collect "t{n}"\n' for n in range(channels))
    (folder / "collectd.conf").write_text(
        f'Hostname "h"\nBaseDir "{folder}"\nInterval 1\nLoadPlugin modbus\nLoadPlugin csv\n'
        f'<Plugin csv>\nDataDir "{folder}/csv"\n</Plugin>\n<Plugin modbus>\n{data}<Host "h">\n'
        f'Address "127.0.0.1"\nPort "{port}"\nInterval 1\n<Slave 1>\nInstance "io"\n{collect}'
        "</Slave>\n</Host>\n</Plugin>\n"
    )
    return [program, "-f", "-C", str(folder / "collectd.conf")]


@dataclass(frozen=True)
class Usage:
    cpu_s: float
    written_bytes: int
    resident_mib: float
    peak_mib: float
    open_files: int


def usage(pid: int) -> Usage:
    process = Path(f"/proc/{pid}")

    def field(name: str, key: str) -> int:
        return int((process / name).read_text().split(f"\n{key}:")[1].split()[0])

    return Usage(
        # The process's own CPU clock, which unlike /proc's ticks has nanoseconds.
        cpu_s=time.clock_gettime((~pid << 3) | 2),
        written_bytes=field("io", "write_bytes"),
        resident_mib=field("status", "VmRSS") / 1024,
        peak_mib=field("status", "VmHWM") / 1024,
        open_files=len(list((process / "fd").iterdir())),
    )


def measure(folder: Path, seconds: float, channels: int) -> dict[str, list[Usage]]:
    """Each program's usage after the warm-up, half way and at the end."""
    with device() as served:
        site = write_site(folder, served.port, channels, ROLES)
        floor = [
            sys.executable,
            "-c",
            _FLOOR,
            str(served.port),
            str(channels),
            f"{folder}/floor.db",
        ]
        commands = {
            "hpwh-daq": [*COMMAND, "run", "--config", str(site)],
            "collectd": collectd_command(folder, served.port, channels),
            "floor": floor,
        }
        quiet = subprocess.DEVNULL
        running = {n: subprocess.Popen(c, stdout=quiet, stderr=quiet) for n, c in commands.items()}
        found: dict[str, list[Usage]] = {name: [] for name in running}
        try:
            for pause_s in (_WARM_UP_S, seconds / 2, seconds / 2):
                time.sleep(pause_s)
                for name, process in running.items():
                    found[name].append(usage(process.pid))
        finally:
            for process in running.values():
                process.terminate()
                process.wait()
    if len(list(folder.glob("csv/h/*/*"))) < channels:
        sys.exit("collectd logged nothing, so there is nothing to compare with.")
    return found


def growth(folder: Path, days: int, channels: int, speed: int, interval_s: int) -> None:
    """Print the daemon's memory for each three hours of its own clock."""
    with device() as served:
        site = write_site(folder, served.port, channels, ROLES)
        site.write_text(site.read_text().replace('"1 s"', f'"{interval_s} s"'))
        command = [sys.executable, "-c", _FAST, str(speed), "run", "--config", str(site)]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as daemon:
            try:
                time.sleep(_WARM_UP_S)
                for hour in range(3, 24 * days + 1, 3):
                    resident_mib = []
                    for _ in range(360):
                        time.sleep(30 / speed)
                        resident_mib.append((last := usage(daemon.pid)).resident_mib)
                    print(
                        f"{hour:3} h: {min(resident_mib):.1f} MiB between jobs, "
                        f"peak {last.peak_mib:.1f}, {last.open_files} files, "
                        f"{served.requests} requests",
                        flush=True,
                    )
            finally:
                daemon.terminate()
    with closing(sqlite3.connect(folder / "site.db")) as db:
        print(f"{db.execute('SELECT count(*) FROM daily').fetchone()[0]} days were rolled up")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=62)
    parser.add_argument("--channels", type=int, default=32)
    parser.add_argument("--days", type=int)
    parser.add_argument("--speed", type=int, default=100, help="of the clock, with --days")
    parser.add_argument("--interval", type=int, default=1, help="seconds a scan, with --days")
    options = parser.parse_args()
    seconds = options.minutes * 60
    # Not /tmp, which may be in memory and then shows no writes.
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        if options.days:
            return growth(
                Path(folder), options.days, options.channels, options.speed, options.interval
            )
        found = measure(Path(folder), seconds, options.channels)
    cpu_ms = {name: (u[-1].cpu_s - u[0].cpu_s) / seconds * 1000 for name, u in found.items()}
    for name, (first, middle, last) in found.items():
        written_mb_h = (last.written_bytes - first.written_bytes) / seconds * 3600 / 1e6
        print(
            f"{name:9} {cpu_ms[name]:5.2f} ms CPU a scan, {written_mb_h:6.1f} MB/h written, "
            f"{first.resident_mib:.0f} / {middle.resident_mib:.0f} / {last.resident_mib:.0f} MiB "
            f"(peak {last.peak_mib:.0f}), {first.open_files} / {last.open_files} files"
        )
    for peer in ("collectd", "floor"):
        print(f"CPU: {cpu_ms['hpwh-daq'] / cpu_ms[peer]:.2f} x {peer}")
    return None


if __name__ == "__main__":
    main()
