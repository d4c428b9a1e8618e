"""Where a site sends its data and its alerts."""

from hpwh_daq.config.section import Section


class Upload(Section):
    pass


class Mqtt(Section):
    pass


class Alerts(Section):
    pass
