"""Which roles each result needs, so that a missing one turns off only those results."""

from collections.abc import Callable

from hpwh_daq.config.site import Site

TWO_SENSORS = "tank (two or more)"
TANK_VOLUME = "[heater] tank_volume"
_HEAT = ("water_flow", "water_in", "water_out")
_ROLES_FOR = {
    "volume": ("water_flow",),
    "electricity": ("heater_electricity",),
    "heat drawn": _HEAT,
    "COP and net heat to the room": (*_HEAT, "heater_electricity"),
}


def missing_for_standby(site: Site, has: Callable[[str], bool], tank_sensors: int) -> list[str]:
    missing = [role for role in ("water_flow", "heater_electricity", "ambient") if not has(role)]
    if tank_sensors < 2 and not has("tank_mean"):
        missing.append(TWO_SENSORS)
    if site.sections.heater.volume_l is None:
        missing.append(TANK_VOLUME)
    return missing


def missing_by_result(site: Site) -> dict[str, list[str]]:
    """For each result of `daily` and `standby`, what the site file lacks for it."""
    metered = _HEAT if site.has("heat_drawn") else ()
    missing = {
        result: [r for r in roles if not site.has(r) and (result == "volume" or r not in metered)]
        for result, roles in _ROLES_FOR.items()
    }
    return missing | {
        "standby UA": missing_for_standby(site, site.has, len(site.with_role("tank")))
    }
