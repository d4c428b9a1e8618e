"""Importing one year of minute data and ten, beside pandas reading the same file.

python -m benchmarks.importing [--years 10]
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.history import START_MS, day_of_values
from benchmarks.recompute import run
from benchmarks.workload import COMMAND, ROLES
from hpwh_daq.times import DAY_MS, MINUTE_MS

_PANDAS = "import sys, pandas; pandas.read_csv(sys.argv[1], parse_dates=['time'])"
_UNITS = {"heater_electricity": "W", "water_flow": "L/min"}


def write_files(folder: Path, years: int) -> None:
    (folder / "site.toml").write_text(
        '[site]\nname = "import"\ntimezone = "UTC"\n[heater]\ntank_volume = "170 L"\n'
        '[devices.file]\ndriver = "file"\n'
        + "".join(
            f'[channels.t{n}]\ndevice = "file"\npoint = "t{n}"\nrole = "{role}"\n'
            f'unit = "{_UNITS.get(role, "degC")}"\n'
            for n, role in enumerate(ROLES)
        )
    )
    random = np.random.default_rng(1)
    with (folder / "data.csv").open("w") as file:
        print("time", *(f"t{n}" for n in range(len(ROLES))), sep=",", file=file)
        for day in range(365 * years):
            time_ms = START_MS - 3650 * DAY_MS + day * DAY_MS + MINUTE_MS * np.arange(1, 1441)
            stamps = np.datetime_as_string(time_ms.astype("datetime64[ms]"), "s", "UTC")
            columns = (values.tolist() for values in day_of_values(MINUTE_MS, len(ROLES), random))
            file.writelines(
                ",".join(map(str, row)) + "\n" for row in zip(stamps, *columns, strict=True)
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--years", type=int, default=10)
    for years in (1, parser.parse_args().years):
        with tempfile.TemporaryDirectory(dir="/var/tmp") as name:
            write_files(Path(name), years)
            data = f"{name}/data.csv"
            took_s, peak_mib = run([*COMMAND, "import", data, "--config", f"{name}/site.toml"])
            peer_s, peer_mib = run([sys.executable, "-c", _PANDAS, data])
        print(
            f"{years} years, stored and rolled up: {took_s / years:.1f} s a year, "
            f"{took_s / peer_s:.1f} x pandas; peak {peak_mib:.0f} MiB against {peer_mib:.0f}"
        )


if __name__ == "__main__":
    main()
