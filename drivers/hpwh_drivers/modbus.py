"""Any Modbus device, described by its registers. It has met only emulators."""

import math
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from hpwh_drivers.contract import Counter, Driver, Fault, Finding, Point, Reply, Scan
from hpwh_drivers.modbus_client import ModbusClient, Refused
from hpwh_drivers.registers import Block, Register, Words, plan


class ModbusDriver(Driver):
    """A register marked `exact` is a counter. `fault_codes` are numbers that mean "no sensor"."""

    def __init__(
        self,
        client: ModbusClient,
        registers: Iterable[Register],
        fault_codes: Mapping[str, Collection[float]] | None = None,
        defined: Sequence[range] = (),
    ) -> None:
        self._client = client
        self._blocks = plan(registers, defined)
        self._fault_codes = {name: codes for name, codes in (fault_codes or {}).items() if codes}
        self._seen: list[tuple[Block, bytes]] = []
        self._swapped: dict[str, Finding] = {}
        self.points = {
            r.name: Point(r.name, None, Counter(r.wraps_at) if r.exact else None)
            for block in self._blocks
            for r in block.registers
        }

    def wire_time_s(self) -> float:
        return sum(self._client.wire_time_s(block.count) for block in self._blocks)

    def read(self, cursor: str | None = None) -> Reply:
        scan, findings = self._scan()
        if self._swapped or scan.faults or any(map(_is_absurd, scan.values.values())):
            self._swapped = dict(self._word_order(scan.values))
            # 2e-41 would pass for 0 degC.
            faults = {**scan.faults, **dict.fromkeys(self._swapped, Fault.MISCONFIGURED)}
            scan = replace(scan, faults=faults)
        return Reply([scan], findings=[*findings, *self._swapped.values()])

    def _scan(self) -> tuple[Scan, list[Finding]]:
        self._seen, findings = self._fetch()
        values: dict[str, float] = {}
        faults: dict[str, Fault] = {}
        for block, data in self._seen:
            for register, number in zip(block.registers, block.numbers(data), strict=True):
                if number in self._fault_codes.get(register.name, ()):
                    faults[register.name] = Fault.OPEN_CIRCUIT
                elif math.isfinite(number):
                    values[register.name] = register.scaled(number)
                else:
                    faults[register.name] = Fault.SENSOR_FAULT
        return Scan(values, faults), findings

    def _fetch(self) -> tuple[list[tuple[Block, bytes]], list[Finding]]:
        """A register that the device refuses costs only its own point."""
        fetched, findings, waiting = [], [], list(self._blocks)
        while waiting:
            block = waiting.pop(0)
            try:
                fetched.append((block, self._client.read(block.table, block.address, block.count)))
            except Refused as refusal:
                if len(block.registers) > 1:
                    singles = [plan([register])[0] for register in block.registers]
                    at = self._blocks.index(block)
                    self._blocks[at : at + 1] = waiting[:0] = singles
                    continue
                name = block.registers[0].name
                remedy = "A manual's register number is often the wire address plus 1."
                findings.append(Finding(f"refused_{name}", f"{name}: {refusal}", remedy))
                if not fetched and not waiting:
                    raise Refused(f"{refusal} {remedy}") from refusal
        return fetched, findings

    def _word_order(self, values: Mapping[str, float]) -> Iterator[tuple[str, Finding]]:
        """Floats that are absurd as they are read, and ordinary with their words exchanged.

        Swapped noise often lands on a believable number, so a suspect stays one for as long as
        its other reading is ordinary.
        """
        for block, data in self._seen:
            for register, own in block.split(data):
                name = register.name
                suspect = name in self._swapped or _is_absurd(values.get(name, math.nan))
                if not suspect or not register.type.startswith("float"):
                    continue
                words: Words = "low_first" if register.words == "high_first" else "high_first"
                if 1e-4 <= abs(other := replace(register, words=words).number(own)) <= 1e9:
                    message = f"{name} is nonsense as it is read, but {other:.6g} the other way."
                    yield name, Finding(f"word_order_{name}", message, f'Set words = "{words}".')


def _is_absurd(value: float) -> bool:
    return value != 0 and not 1e-12 < abs(value) < 1e12
