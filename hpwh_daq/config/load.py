"""Find and read a site file, and say of each mistake its key, what is wrong and what to write."""

import codecs
import os
import re
import tomllib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, Protocol, TypeVar, runtime_checkable

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from hpwh_daq.config.channel import Channel, resolve
from hpwh_daq.config.devices.base import DRIVERS, Device, settings_class
from hpwh_daq.config.roles import ROLES
from hpwh_daq.config.section import KeyProblem, Section
from hpwh_daq.config.site import Sections, Site
from hpwh_daq.config.units import kind_of, parse_quantity
from hpwh_daq.errors import UsageError, suggest
from hpwh_daq.series import Kind

S = TypeVar("S", bound=Section)

SEARCH_PATH = (Path("site.toml"), Path("/etc/hpwh-daq/site.toml"))
_NAMED_SECTIONS = ("devices", "channels", "constants")

GAP = '"???"'  # what `init --from` writes for a value that it could not tell


def examples_folder() -> Path:
    """The example sites: inside the package when installed from a wheel, else in the checkout."""
    packaged = Path(__file__).parent / "examples"
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "config"


def find_site(given: Path | None = None) -> Path:
    if given is not None:
        return given
    if from_environment := os.environ.get("HPWH_DAQ_CONFIG"):
        return Path(from_environment)
    for path in SEARCH_PATH:
        if os.path.lexists(path):
            return path
    raise UsageError(
        "No site file: pass --config SITE.toml, set HPWH_DAQ_CONFIG, "
        "or write ./site.toml with `hpwh-daq init`."
    )


def load_site(path: Path) -> Site:
    try:
        data = path.read_bytes()
    except OSError as error:
        remedy = "`hpwh-daq init` writes a new one."
        if isinstance(error, PermissionError):
            remedy = "Let this user read it and its folder, as with `chmod a+r`."
        raise UsageError(f"Cannot read the site file {path}: {error.strerror}. {remedy}") from error
    return parse_site(_decode(data, path), path)


def _decode(data: bytes, path: Path) -> str:
    """Text in any of the encodings that Notepad saves."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in data[:2]:
        encodings = ["utf-16-le" if data[0] else "utf-16-be"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            return re.sub("\r\n?", "\n", data.decode(encoding))
        except UnicodeDecodeError:
            continue
    raise UsageError(f"{path} is not text that can be read: save it as UTF-8.")


def parse_site(text: str, path: Path) -> Site:
    """The site that `text` describes; `path` places its database and names it in errors."""
    try:
        document = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise UsageError(f"{path} is not valid TOML: {error}.{_toml_hint(text, error)}") from None
    if gaps := [f"  line {n}: {found[1]}" for n, found in _gaps(text)]:
        raise UsageError("\n".join([f"{path} has gaps. Fill in each {GAP}:", *gaps]))
    reader = _Reader()
    site = reader.site(document, path.absolute())
    if site is None or reader.problems:
        raise UsageError("\n".join([f"{path} has mistakes:", *(f"  {p}" for p in reader.problems)]))
    return replace(site, text=text)


def _gaps(text: str) -> Iterator[tuple[int, re.Match[str]]]:
    for number, line in enumerate(text.split("\n"), 1):
        if found := re.match(rf"\s*(\w+ *= *{re.escape(GAP)}.*)", line):
            yield number, found


def _toml_hint(text: str, error: Exception) -> str:
    match = re.search(r"at line (\d+)", str(error))
    if not match:
        return ""
    line = text.split("\n")[int(match[1]) - 1].strip()
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        advice = 'Replace the curly quotes with plain ones (").'
    elif "\\" in line:
        advice = "Write a path with forward slashes, or in single quotes."
    elif "\xa0" in line:
        advice = "Replace the non-breaking space with a plain one."
    else:
        advice = 'Text and quantities go in quotes, as in interval = "10 s"; each key stands once.'
    return f"\n  {line[:200]}\n{advice}"


@runtime_checkable
class _CrossChecked(Protocol):
    def cross_check(self, site: Site) -> Iterator[KeyProblem]:
        """What is wrong with this section in view of the rest of the site file."""


class _Reader:
    """Gathers every mistake in the file, so that one round of editing mends them all."""

    def __init__(self) -> None:
        self.problems: list[str] = []

    def site(self, document: dict[str, Any], path: Path) -> Site | None:
        known = [*Sections.model_fields, *_NAMED_SECTIONS]
        for key in document.keys() - known:
            self.problems.append(f"{key}: unknown section; {suggest(key, known)}")
        plain = {key: document[key] for key in Sections.model_fields if key in document}
        sections = self._validate(Sections, plain, "")

        written = self._tables(document, "devices")
        devices = {n: d for n, table in written.items() if (d := self._device(n, table))}
        channels = {
            name: channel
            for name, table in self._tables(document, "channels").items()
            if (channel := self._channel(name, table, devices, list(written)))
        }
        constants = self._constants(document.get("constants", {}))
        if sections is None or self.problems:
            return None
        site = Site(path, sections, devices, channels, constants)
        self.problems.extend(_channel_conflicts(site))
        named: dict[str, Section] = {f"devices.{name}": d for name, d in devices.items()}
        for key, section in [*named.items(), *sections]:
            if isinstance(section, _CrossChecked):
                self.problems.extend(f"{key}.{p.key}: {p}" for p in section.cross_check(site))
        if sections.alerts and sections.alerts.mqtt and sections.mqtt is None:
            self.problems.append("alerts.mqtt: needs an [mqtt] section that names the broker")
        return site

    def _tables(self, document: dict[str, Any], key: str) -> dict[str, dict[str, Any]]:
        tables = document.get(key, {})
        if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
            self.problems.append(f"{key}: give each its own section, headed [{key}.NAME]")
            return {}
        for name in tables:
            if not name.strip() or not name.isprintable():
                self.problems.append(f"{key}.{name!r}: a name must be visible text on one line")
        return tables

    def _validate(self, model: type[S], table: dict[str, Any], prefix: str) -> S | None:
        try:
            return model.model_validate(table)
        except ValidationError as error:
            self.problems.extend(_describe(prefix, details) for details in error.errors())
            return None

    def _one_of(self, table: dict[str, Any], key: str, valid: list[str], prefix: str) -> str | None:
        value = table.get(key)
        if isinstance(value, str) and value in valid:
            return value
        if value is not None:
            problem = f"{key}: unknown {key} '{value}'; {suggest(str(value), valid)}"
        elif typo := next((k for k in table if suggest(k, [key]).endswith("?")), None):
            problem = f"{typo}: unknown key; did you mean '{key}'?"
        else:
            problem = f"{key}: missing; {suggest('', valid)}"
        self.problems.append(f"{prefix}.{problem}")
        return None

    def _device(self, name: str, table: dict[str, Any]) -> Device | None:
        prefix = f"devices.{name}"
        driver = self._one_of(table, "driver", list(DRIVERS), prefix)
        return self._validate(settings_class(driver), table, prefix) if driver else None

    def _channel(
        self, name: str, table: dict[str, Any], devices: dict[str, Device], written: list[str]
    ) -> Channel | None:
        prefix = f"channels.{name}"
        device = devices.get(self._one_of(table, "device", written, prefix) or "")
        if device is None:
            return None
        section = self._validate(device.channel_section, table, prefix)
        try:
            return resolve(name, section, device.point(name, section)) if section else None
        except KeyProblem as problem:
            self.problems.append(f"{prefix}.{problem.key}: {problem}")
            return None

    def _constants(self, table: object) -> dict[str, float]:
        if not isinstance(table, dict):
            self.problems.append('constants: write a section, as in [constants] ambient = "20 C"')
            return {}
        levels = [name for name, role in ROLES.items() if kind_of(role.units[0]) is Kind.LEVEL]
        allowed = [name for name in levels if not name.startswith("tank")]
        constants = {}
        for role, text in table.items():
            try:
                if role not in allowed:
                    raise ValueError(f"no constant can stand in for this; {suggest(role, allowed)}")
                constants[role] = parse_quantity(text, ROLES[role].units[0])
                low, high = ROLES[role].valid_range
                if not low <= constants[role] <= high:
                    raise ValueError(f"'{text}' is not believable; check its unit")
            except ValueError as error:
                self.problems.append(f"constants.{role}: {error}")
        return constants


def _channel_conflicts(site: Site) -> Iterator[str]:
    for name, channel in site.channels.items():
        key, section = f"channels.{name}", channel.section
        if channel.role:
            first = site.with_role(channel.role)[0]
            if first is not channel and not ROLES[channel.role].several:
                yield f"{key}.role: '{first.name}' has the role '{channel.role}' too; keep one"
            if twin := _counted_already(site, channel):
                yield (
                    f"{key}.role: '{twin.name}' measures this already, and channels with the role "
                    f"'{channel.role}' are added up; keep one"
                )
            if channel.role in site.constants:
                yield f"constants.{channel.role}: the channel '{name}' measures it; keep one"
        if section.renamed_from in site.channels:
            yield f"{key}.renamed_from: '{section.renamed_from}' is still a channel; remove one"
        if section.cold_junction is not None:
            usable = [
                other.name
                for other in site.channels.values()
                if other.unit == "degC" and other.section.cold_junction is None
            ]
            if section.cold_junction not in usable:
                hint = suggest(section.cold_junction, usable)
                yield f"{key}.cold_junction: needs a channel that gives a temperature; {hint}"


def _counted_already(site: Site, channel: Channel) -> Channel | None:
    """An earlier channel of the heater's electricity that measures some of the same."""
    if channel.role != "heater_electricity":
        return None
    meters = site.with_role(channel.role)
    circuits = [site.devices[meter.device].circuits(meter) for meter in meters]
    own = meters.index(channel)
    return next((meters[n] for n in range(own) if circuits[n] & circuits[own]), None)


def _describe(prefix: str, details: ErrorDetails) -> str:
    path = [part for part in (prefix, *map(str, details["loc"])) if part]
    context, given = details.get("ctx", {}), details["input"]
    error = context.get("error")
    if isinstance(error, KeyProblem):
        path.append(error.key)
    if error is not None:
        message = str(error)
    elif details["type"] == "missing":
        message = "missing; add it"
    elif details["type"] == "literal_error" and "'" in context["expected"]:
        choices = re.findall(r"'([^']*)'", context["expected"])
        message = f"unknown value {given!r}; {suggest(str(given), choices)}"
    elif details["type"] in ("model_type", "dict_type"):
        message = f"{given!r} should be a section or a {{ key = value }} table"
    else:
        message = details["msg"].replace("Input", repr(given), 1)
        if isinstance(given, str) and details["type"].startswith(("greater", "less")):
            message += " (in s, L, W or degC)"
    return f"{'.'.join(path)}: {message}"
