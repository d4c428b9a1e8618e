"""Further loops, stores and electric inputs of a combined system."""

from hpwh_daq.config.section import Section


class System(Section):
    pass
