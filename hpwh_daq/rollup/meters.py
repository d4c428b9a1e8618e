"""What a day's meters, one by one, show to be wrong with their part in the site file."""

from collections.abc import Iterator

from hpwh_daq.analysis.misread import negative_load, running_total
from hpwh_daq.analysis.sums import counted_twice
from hpwh_daq.analysis.timeline import as_amounts
from hpwh_daq.notes import Note
from hpwh_daq.readings.channels import Readings
from hpwh_daq.series import Kind

_ELECTRICITY = "heater_electricity"


class Meters:
    def __init__(self, readings: Readings, roles: tuple[str, ...], span: tuple[int, int]) -> None:
        self._readings = readings
        self._channels = [c for role in roles for c in readings.site.with_role(role)]
        self._amounts = {
            c.name: as_amounts(readings.channel(c.name, *span), c.unit)
            for c in self._channels
            if not c.counter or len(readings.site.with_role(c.role or "")) > 1
        }
        # Few can be misread: a rate that is never negative cannot.
        self._suspects = [
            c
            for c in self._channels
            if not c.counter and (c.kind is Kind.AMOUNT or (self._amounts[c.name].value < 0).any())
        ]

    def objections(self, start_ms: int, end_ms: int) -> Iterator[Note]:
        for channel in self._suspects:
            amounts = self._amounts[channel.name].between(start_ms, end_ms)
            if note := negative_load(channel.name, channel.unit, amounts) or (
                channel.kind is Kind.AMOUNT and running_total(channel.name, channel.unit, amounts)
            ):
                yield note

    def warnings(self, start_ms: int, end_ms: int) -> Iterator[Note]:
        meters = {c.name: c for c in self._channels if c.role == _ELECTRICITY}
        if len(meters) < 2:
            return
        crews = self._readings.crews(_ELECTRICITY, start_ms, end_ms)
        summed = {name for crew in crews for name in crew.names}
        extents = self._readings.extents
        late = [n for n in meters if n not in extents or extents[n][0] >= end_ms]
        if late and len(late) < len(meters) and summed <= meters.keys():
            text = "'{channel}' had no readings yet, so its part of the electricity is missing"
            yield Note("meter_missing", text, channel=late[0])
        wh = {name: self._amounts[name] for name in meters if name in summed}
        if len(wh) > 1:
            given_in = {n: "A" if c.section.voltage else c.unit for n, c in meters.items()}
            yield from counted_twice(wh, given_in, start_ms, end_ms)
