"""Where a site uploads to."""

from hpwh_daq.config.section import Section


class Upload(Section):
    pass
