"""The real ports and buses, or with `--simulate` the emulators."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Annotated

import typer

from hpwh_daq.acquire.buses import OpenHost
from hpwh_daq.cli.options import now_ms
from hpwh_daq.config.site import Site
from hpwh_drivers.host import Host

SimulateOption = Annotated[
    bool, typer.Option("--simulate", help="Put an emulator in place of each device.")
]


def host_opener(simulate: bool) -> OpenHost:
    return _simulated if simulate else lambda site: closing(Host())


@contextmanager
def _simulated(site: Site) -> Iterator[Host]:
    from hpwh_daq.simulate.bench import Bench

    with Bench(site, now_ms(), live=True) as bench:
        yield bench.host
