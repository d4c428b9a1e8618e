import json

import pandas as pd
import pytest

from tests.sites import fill, ms, write_site


@pytest.fixture
def ask(cli):
    return lambda *args: cli("analyze", *args, "--format", "json").json


@pytest.fixture
def measured(shared, tmp_path):
    """Stores one of the shared runs, and gives what is known of it and its table."""

    def store(name, tank="tank", **more):
        known = json.loads((shared / "measured/expected.json").read_text())["files"][name]
        how = known["read_as"]
        table = pd.read_csv(shared / "measured" / name, encoding="utf-8-sig")
        roles = {"inlet": "water_in", "outlet": "water_out", "ambient": "ambient"}
        probes = {key: (how[key], role) for key, role in roles.items() if how[key]}
        role = "tank" if len(how[tank]) > 1 else "tank_mean"
        probes |= {f"tank{i}": (heading, role) for i, heading in enumerate(how[tank])}
        channels = {key: ("degC", role) for key, (_, role) in probes.items()}
        columns = {key: table[heading] for key, (heading, _) in probes.items()}
        if how["temperature_unit"] == "F":
            columns = {key: (column - 32) / 1.8 for key, column in columns.items()}
        channels |= {"flow": ("L", "water_flow"), "power": ("W", "heater_electricity")}
        columns["flow"] = table[how["flow"]] * how["litres_per_row_per_unit"]
        columns["power"] = table[how["power"]] * how["watts_per_unit"]
        for role, (heading, unit) in more.items():
            channels[role], columns[role] = (unit, role), table[heading]
        site = write_site(tmp_path, channels, volume=f"{how['tank_volume_L']} L")
        arrays = {key: column.to_numpy(float) for key, column in columns.items()}
        fill(site, arrays, ms("2025-03-01T11:00Z"), how["step_s"] * 1000)
        return known, table

    return store
