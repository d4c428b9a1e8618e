"""Build a site and fill its database from arrays, for tests of what comes after the store."""

import csv
from datetime import datetime

import numpy as np

from hpwh_daq.config.load import load_site
from hpwh_daq.series import Series
from hpwh_daq.store import samples
from hpwh_daq.store.channels import register_channels
from hpwh_daq.store.database import Store
from hpwh_daq.times import iso, to_ms


def ms(text):
    return to_ms(datetime.fromisoformat(text))


# 04:00 in Denver, where the sites below are.
START_MS = ms("2025-01-06T11:00Z")


def write_site(folder, channels, extra="", volume="170.3 L"):
    """`channels` maps each name to (unit, role), or to (unit, role, "more = 'keys'")."""
    text = '[site]\nname = "test"\ntimezone = "America/Denver"\ndatabase = "test.db"\n'
    text += f'[heater]\ntank_volume = "{volume}"\n' if volume else ""
    text += f'{extra}\n[devices.lab]\ndriver = "file"\n'
    for name, (unit, role, *more) in channels.items():
        text += f'[channels.{name}]\ndevice = "lab"\npoint = "{name}"\nunit = "{unit}"\n'
        text += (f'role = "{role}"\n' if role else "") + "".join(f"{line}\n" for line in more)
    (folder / "site.toml").write_text(text, encoding="utf-8")
    return load_site(folder / "site.toml")


def fill(site, columns, start_ms=START_MS, step_ms=60_000):
    """Store a Series, or an array in the stored unit with NaN for missing, for each channel."""
    with Store(site.database) as store, store.write() as db:
        stored = register_channels(db, site)
        for name, data in columns.items():
            if not isinstance(data, Series):
                time_ms = start_ms + step_ms * np.arange(1, len(data) + 1)
                data = Series.of(time_ms, step_ms, data)[~np.isnan(np.asarray(data, float))]
            samples.merge(db, stored[name], data, replace=True)


def write_csv(path, columns, first=0):
    with path.open("w", newline="") as file:
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        stamped = ([iso(START_MS + (first + n) * 60_000), *row] for n, row in enumerate(rows, 1))
        csv.writer(file).writerows([["time", *columns], *stamped])
    return path
