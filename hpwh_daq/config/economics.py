"""Tariffs, emission factors and the heater to compare with."""

from hpwh_daq.config.section import Section


class Economics(Section):
    pass
