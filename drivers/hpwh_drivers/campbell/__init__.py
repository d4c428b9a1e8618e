"""Campbell Scientific loggers of the CR1000 family, over PakBus. It has met only emulators."""

from hpwh_drivers.campbell.driver import Campbell
from hpwh_drivers.campbell.session import Session

__all__ = ["Campbell", "Session"]
