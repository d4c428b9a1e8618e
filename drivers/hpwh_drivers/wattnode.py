"""WattNode WNC and WND Modbus meters, from Continental Control Systems' register lists.

It has met only emulators. The lists number registers from 1; the wire counts from 0.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress

from hpwh_drivers.contract import Counter, DeviceError, Fault, Finding, Point, Reply, Scan
from hpwh_drivers.modbus import ModbusDriver
from hpwh_drivers.modbus_client import ModbusClient, Refused
from hpwh_drivers.registers import Register, Type


def _phases(name: str, first: int, unit: str) -> dict[str, tuple[int, str]]:
    return {f"{name}_{phase}": (first + 2 * n, unit) for n, phase in enumerate("abc")}


# The floats only: an integer total moves in steps of 100 Wh.
_MAP = {
    "energy": (1007, "kWh"),  # consumed, and not resettable
    "energy_net": (1005, "kWh"),
    "power": (1009, "W"),
    **_phases("power", 1011, "W"),
    "voltage": (1017, "V"),
    **_phases("voltage", 1019, "V"),
    "voltage_ab": (1027, "V"),
    "frequency": (1033, "Hz"),
    **_phases("energy", 1107, "kWh"),
    "power_factor": (1139, "1"),
    **_phases("current", 1163, "A"),
    "pulses": (1362, "count"),  # WNC with Option IO
}
# Reading anything between these gets an exception.
_DEFINED = (range(1000, 1034), range(1100, 1182))
_CT_AMPS, _SERIAL_NUMBER, _EVENTS = 1603, 1701, 1716  # never 1710: reading it takes an entry off
_LOST = {59: "its totals", 67: "its calibration", 68: "its settings, CtAmps among them"}
_FACTORY_CT_AMPS = 5
_READS_BETWEEN_CHECKS = 60
_CLEARLY_W = 25.0


def _point(name: str, unit: str) -> Point:
    if unit == "count":
        return Point(name, unit, Counter(2**32))
    # The totals wrap at 100 GWh.
    return Point(name, unit, Counter(1e8, signed=name == "energy_net") if unit == "kWh" else None)


POINTS = {name: _point(name, unit) for name, (_, unit) in _MAP.items()}


def _register(name: str, number: int, type: Type = "float32", scale: float = 1.0) -> Register:
    exact = name in POINTS and POINTS[name].counter is not None
    return Register(name, number - 1, type, "low_first", scale=scale, exact=exact)


class WattNode(ModbusDriver):
    """`ct_amps` is the rating of the CTs fitted, and is compared with the meter's own setting.

    Where that cannot be corrected, `meter_ct_amps` says what it is, and values are rescaled.
    `exports` is for a circuit whose power may rightly be negative.
    """

    def __init__(
        self,
        client: ModbusClient,
        points: Iterable[str] = ("energy", "power"),
        ct_amps: int | None = None,
        meter_ct_amps: int | None = None,
        exports: bool = False,
    ) -> None:
        chosen = {name: POINTS[name] for name in points}
        self._by_ct = [name for name, point in chosen.items() if point.unit in ("kWh", "W", "A")]
        ratio = ct_amps / meter_ct_amps if ct_amps and meter_ct_amps else 1.0
        registers = [
            _register(name, _MAP[name][0], "uint32")
            if name == "pulses"
            else _register(name, _MAP[name][0], scale=ratio if name in self._by_ct else 1.0)
            for name in chosen
        ]
        super().__init__(client, registers, defined=_DEFINED)
        self.points = chosen
        self._expected_amps = meter_ct_amps or ct_amps
        self._exports = exports
        self._reads_left = 0
        self._serial_number: str | None = None
        self._ct_finding: Finding | None = None
        self._reversed: set[str] = set()

    def read(self, cursor: str | None = None) -> Reply:
        try:
            if self._reads_left <= 0:
                self._check_meter()
            scan, findings = self._scan()
        except DeviceError:
            self._reads_left = 0  # what comes back may be another meter
            raise
        self._reads_left -= 1
        faults = dict(scan.faults)
        if self._ct_finding:
            findings.append(self._ct_finding)
            faults |= dict.fromkeys(
                self._by_ct if self._ct_finding.serious else (), Fault.MISCONFIGURED
            )
        if self._reversed:
            message = (
                f"Power is negative on phase {', '.join(sorted(self._reversed))}: a reversed CT."
            )
            remedy = "Turn its arrow towards the source, and check that it is on its own phase."
            findings.append(Finding("reversed_ct", message, remedy))
        return Reply([Scan(scan.values, faults, self._serial_number)], findings=findings)

    def _numbers(self, register: Register, count: int = 1) -> list[float]:
        """Consecutive registers of one kind; none if the meter does not have them."""
        size = 2 * register.count
        with suppress(Refused):
            data = self._client.read("holding", register.address, count * register.count)
            return [register.number(data[at : at + size]) for at in range(0, len(data), size)]
        return []

    def _check_meter(self) -> None:
        # A meter that is starting up may show zeros, which say nothing.
        serial_number = sum(self._numbers(_register("serial", _SERIAL_NUMBER, "uint32")))
        self._serial_number = str(serial_number) if serial_number else None
        self._ct_finding = self._judge_ct(sum(self._numbers(_register("ct", _CT_AMPS, "uint16"))))
        if not self._exports:
            powers_w = self._numbers(_register("powers", _MAP["power"][0]), 4)
            by_phase = dict(zip("ABC", powers_w[1:], strict=False))
            if powers_w and not any(by_phase.values()):
                by_phase = {"A, B or C": powers_w[0]}
            # An idle heater shows nothing either way.
            self._reversed -= {phase for phase, w in by_phase.items() if w > _CLEARLY_W}
            self._reversed |= {phase for phase, w in by_phase.items() if w < -_CLEARLY_W}
        self._reads_left = _READS_BETWEEN_CHECKS

    def _judge_ct(self, amps: float) -> Finding | None:
        expected = self._expected_amps
        if expected is None:
            message = "The meter's CT rating is the factory's 5 A, and ct_amps is not given."
            unset = Finding(
                "ct_unchecked", message, "Set ct_amps to the CTs' rating.", serious=False
            )
            return unset if amps == _FACTORY_CT_AMPS else None
        if not amps:
            message = "The meter does not give its CT rating, so ct_amps is unchecked."
            return Finding("ct_unchecked", message, serious=False)
        if amps == expected:
            return None
        return Finding(
            "ct_rating",
            f"The meter's CT rating (CtAmps) is {amps:g} A, but the site file's ct_amps expects "
            f"{expected} A, so it reads {amps / expected:.3g} times the truth.",
            f"Write {expected} to its register {_CT_AMPS}, or set meter_ct_amps = {amps:g}.",
        )

    def diagnose(self) -> Sequence[Finding]:
        events = self._numbers(_register("events", _EVENTS, "uint16"), 8)
        return [
            Finding(
                f"event_{code}", f"The meter's log says that it once lost {what}.", serious=False
            )
            for code, what in _LOST.items()
            if code in events
        ]
