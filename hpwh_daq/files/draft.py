"""A site file drafted from a data file's headings. Every guess is marked as one."""

import json
import re
import unicodedata
from dataclasses import dataclass

from hpwh_daq.config.roles import ROLES
from hpwh_daq.config.units import Unit, find_unit, parse_unit
from hpwh_daq.files.inspection import Contents, Summary

# The first that fits is taken. They are matched against a heading's words, spaces between.
_GUESSES = [
    (None, r"\b(record|output power|set ?point|hours?|minutes?|time|batt\w*|panel|p ?temp)\b"),
    (None, r"\b(factor|pf|apparent|reactive)\b|\b(air|refrigerant|gas) ?flow"),
    ("element_electricity", r"\b(element|resistance)"),
    ("heater_electricity", r"power|energy|\b(k?wh?|watts?)\b"),
    ("water_flow", r"flow|volume|draw|\b(gpm|gal)\b"),
    ("air_out_humidity", r"\b(rh|hum\w*)\b.*\b(out|exhaust)\b|\b(out|exhaust)\b.*\b(rh|hum\w*)\b"),
    ("ambient_humidity", r"\b(rh|hum\w*)\b"),
    ("air_in_wet_bulb", r"\bwb\b|wet"),
    ("tank_mean", r"tank.*\b(ave|average|mean)\b|\b(ave|average|mean)\b.*tank|^t mean\b"),
    ("tank", r"tank|tcouple|\b(upper|lower)\b"),
    ("air_out", r"\bair out|exhaust"),
    ("outdoor", r"outdoor|outside"),
    ("ambient", r"\b(db|amb\w*|air|room|garage|plenum|dry)\b"),
    ("water_in", r"\b(in|inlet|cold|mains)\b"),
    ("water_out", r"\b(out|outlet|hot)\b"),
]


@dataclass
class _Guess:
    summary: Summary
    role: str | None
    unit: Unit | None
    stated: bool  # whether the file gives the unit


def _words(heading: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", unicodedata.normalize("NFKC", heading))
    return " ".join(re.findall(r"[a-z]+|\d+", spaced.lower()))


def _guess(summary: Summary, in_fahrenheit: bool) -> _Guess:
    column, words = summary.column, _words(summary.column.name)
    role = next((role for role, pattern in _GUESSES if re.search(pattern, words)), None)
    unit = column.unit
    if unit is None and re.search(r"\w/\w", column.stated_unit or column.name.partition("(")[2]):
        role = None  # such as kg/s, which no guess from the values would get right
    if unit is None and role:
        named = [found for word in reversed(words.split()) if (found := find_unit(word))]
        unit = next((found for found in named if found.stored in ROLES[role].units), None)
    stated = unit is not None
    if unit is None and role:
        usual = {
            "degC": "degF" if in_fahrenheit else "degC",
            "W": "kW" if summary.high < 30 else "W",
            "L/min": "gal/min" if summary.high < 4.5 else "L/min",
        }
        unit = parse_unit(usual.get(ROLES[role].units[0], ROLES[role].units[0]))
    if role and unit and unit.stored not in ROLES[role].units:
        role = None
    return _Guess(summary, role, unit, stated)


def _guesses(contents: Contents) -> list[_Guess]:
    numeric = [summary for summary in contents.columns if summary.count]
    temperatures = [
        g.summary for s in numeric if (g := _guess(s, False)).unit == parse_unit("degC")
    ]
    hot = any(summary.sum / summary.count > 85 for summary in temperatures)
    guesses, taken = [_guess(summary, hot) for summary in numeric], set()
    sensors = sum(guess.role == "tank" for guess in guesses)
    # A rate or an amount for each row is better than a running total of it.
    for guess in sorted(guesses, key=lambda guess: (_is_total(guess), not guess.stated)):
        several = guess.role in ("tank", "element_electricity")
        if (guess.role in taken and not several) or (guess.role == "tank_mean" and sensors > 2):
            guess.role = None
        taken.add(guess.role)
    return guesses


def _is_total(guess: _Guess) -> bool:
    summary = guess.summary
    is_meter = guess.role is not None and ROLES[guess.role].units[0] in ("W", "L/min")
    return is_meter and summary.only_rises and summary.high > summary.low and summary.count > 10


def draft_site(contents: Contents, name: str, timezone: str, tank_volume: str | None) -> str:
    def quoted(text: str) -> str:
        return json.dumps(text.encode(errors="replace").decode(), ensure_ascii=False).replace(
            "\x7f", "\\u007f"
        )

    guesses, volume = _guesses(contents), f"tank_volume = {quoted(tank_volume or '170 L')}"
    lines = [
        "# Drafted from a file's headings. Check every line that is marked as a guess.",
        f"\n[site]\nname = {quoted(name)}",
        f"timezone = {quoted(timezone)}  # guess: days begin at 04:00 here",
        f"database = {quoted(re.sub(r'[^A-Za-z0-9_-]', '_', name) + '.db')}",
        f"\n[heater]\n{volume if tank_volume else f'# {volume}  # standby UA needs it'}",
    ]
    if not any(guess.role == "ambient" for guess in guesses):
        lines.append('\n[constants]\n# ambient = "67.5 degF"  # UA needs the air temperature')
    lines.append('\n[devices.file]\ndriver = "file"')
    used: set[str] = set()
    for guess in guesses:
        if guess.role is None or guess.unit is None:
            continue
        key = guess.role if guess.role not in used and guess.role != "tank" else ""
        key = key or next(k for n in range(1, 9999) if (k := f"{guess.role}_{n}") not in used)
        used.add(key)
        unit = guess.unit.name
        if _is_total(guess) and not guess.stated:
            unit = {"W": "Wh", "kW": "kWh"}.get(unit, unit.removesuffix("/min"))
        lines.append(
            f'\n[channels.{key}]\ndevice = "file"\npoint = {quoted(guess.summary.column.name)}'
        )
        lines.append(
            f'unit = "{unit}"  # guess, from {"the heading" if guess.stated else "the values"}'
        )
        lines.append(f'role = "{guess.role}"  # guess')
        if _is_total(guess) and parse_unit(unit).stored in ("Wh", "L"):
            lines.append("cumulative = true  # guess: it only ever rises")
    if not used:  # nothing looks like a water heater's, but it can still be stored and exported
        for n, column in enumerate((guess.summary.column for guess in guesses), 1):
            name = "_".join([*_words(column.name).split(), str(n)])
            lines.append(f'\n[channels.{name}]\ndevice = "file"\npoint = {quoted(column.name)}')
            lines.append(f'unit = "{column.unit.name if column.unit else 1}"  # guess')
    elif rest := [quoted(guess.summary.column.name) for guess in guesses if guess.role is None]:
        lines.append(f"\n# Columns without a channel: {', '.join(rest)}")
    return "\n".join(lines) + "\n"
