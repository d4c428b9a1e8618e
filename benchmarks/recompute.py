"""Rollups and queries on a year's database, and the size of what is stored.

    python -m benchmarks.recompute [--days 365]

The year of 1 s scans takes about 400 MB of /var/tmp and some minutes.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.history import write_history
from benchmarks.workload import COMMAND
from hpwh_daq.config.site import Site

# Only the daily sums and their ratio: the peer finds no standby periods, gaps or uncertainties.
_PANDAS = """
import sys, pandas as pd
f = pd.read_csv(sys.argv[1])
f.columns = [name.split(" ")[0] for name in f.columns]
day = (pd.to_datetime(f.time, utc=True, format="ISO8601") - pd.Timedelta("4h 1min")).dt.floor("D")
sums = pd.DataFrame({"v": f.t1, "q": 0.998 * 4.182 * f.t1 * (f.t3 - f.t2), "w": f.t0 * 0.06})
sums = sums.groupby(day).sum()
(sums.q / sums.w).to_csv(sys.stdout)
"""


def run(command: list[str], repeats: int = 1) -> tuple[float, float]:
    """The best wall time of a whole process in seconds, and its peak memory in MiB."""
    times_s = []
    for _ in range(repeats):
        began_s = time.perf_counter()
        process = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        _, status, resources = os.wait4(process.pid, 0)
        times_s.append(time.perf_counter() - began_s)
        if status and "status" not in command:  # an old database is rightly unhealthy
            sys.exit(f"{command} failed")
    return min(times_s), resources.ru_maxrss / 1024


def ours(site: Site, *words: str) -> list[str]:
    return [*COMMAND, *words, "--config", str(site.path)]


def minute_data(folder: Path, days: int) -> None:
    site, csv = write_history(folder / "minutes", days, 60_000), str(folder / "minutes.csv")
    run(ours(site, "export", "--output", csv))
    first_s, _ = run(ours(site, "rollup"))
    again_s, _ = run(ours(site, "rollup"), 3)
    peer_s, _ = run([sys.executable, "-c", _PANDAS, csv], 3)
    print(f"recompute {days} days of minutes: {again_s:.2f} s, {again_s / peer_s:.2f} x pandas")
    print(f"  the first time, with the screening for spikes and stuck sensors: {first_s:.2f} s")


def second_data(folder: Path, days: int) -> None:
    spans = dict.fromkeys((1, max(days // 12, 1), days))
    sites = {span: write_history(folder / f"seconds{span}", span, 1000) for span in spans}
    for span, site in sites.items():
        took_s, peak_mib = run(ours(site, "rollup"))
        print(f"recompute {span} days of 1 s scans: {took_s:.1f} s, peak {peak_mib:.0f} MiB")
    for word in ("status", "daily"):
        short_s, long_s = (run(ours(sites[span], word), 5)[0] for span in (1, days))
        print(f"{word}: {long_s:.2f} s on {days} days, {long_s / short_s:.2f} x on one day")


def size(folder: Path, days: int) -> None:
    site = write_history(folder / "size", days, 1000, channels=32)
    run(ours(site, "rollup"))
    per_sample = site.database.stat().st_size / (days * 86_400 * 32)
    print(f"stored: {per_sample:.2f} B a sample over {days} days of 32 channels, minutes included")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    days = parser.parse_args().days
    with tempfile.TemporaryDirectory(dir="/var/tmp") as folder:
        size(Path(folder), min(days, 7))
        minute_data(Path(folder), days)
        second_data(Path(folder), days)


if __name__ == "__main__":
    main()
