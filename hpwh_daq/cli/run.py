"""`run`."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from hpwh_daq.acquire.clock import SystemClock
from hpwh_daq.cli.options import ConfigOption, now_ms, open_site, parse_option
from hpwh_daq.config.site import Site
from hpwh_daq.daemon import Daemon, real_host
from hpwh_daq.errors import UsageError
from hpwh_drivers.host import Host

SimulateOption = Annotated[
    bool, typer.Option("--simulate", help="Put an emulator in place of each device.")
]


@contextmanager
def simulated_host(site: Site) -> Iterator[Host]:
    from hpwh_daq.simulate.bench import Bench

    with Bench(site, now_ms(), live=True) as bench:
        yield bench.host


def run(
    config: ConfigOption = None,
    simulate: SimulateOption = False,
    duration: Annotated[
        str | None, typer.Option(metavar="30s", help="Stop cleanly after this long.")
    ] = None,
) -> None:
    """Poll the devices and log their readings, until stopped. SIGHUP reloads the site file."""
    site = open_site(config)
    duration_s = None
    if duration is not None:
        duration_s = parse_option(
            f"{duration}s" if duration.isdigit() else duration, "s", "--duration"
        )
        if duration_s <= 0:
            raise UsageError("--duration must be more than 0 s.")
    # The journal adds its own stamps.
    stamp = "" if "JOURNAL_STREAM" in os.environ else "%(asctime)s "
    logging.basicConfig(format=f"{stamp}%(levelname)s %(message)s", datefmt="%Y-%m-%d %H:%M:%S")
    logging.getLogger("hpwh_daq").setLevel(logging.INFO)

    daemon = Daemon(site, SystemClock(), simulated_host if simulate else real_host, simulate)
    daemon.handle_signals()
    daemon.run(duration_s)
    if daemon.jobs_busy:
        # Everything is committed. Python would wait for the job, which a dead server can hold up.
        sys.stderr.flush()
        os._exit(0)
