"""The daemon's own polling and committing, driven by the model's clock instead of the real one."""

import threading
from collections.abc import Callable

from hpwh_daq.acquire.buses import build_buses, health_of
from hpwh_daq.acquire.inbox import Inbox
from hpwh_daq.acquire.recorder import Recorder
from hpwh_daq.config.site import Site
from hpwh_daq.simulate.bench import Bench
from hpwh_daq.store.database import Store
from hpwh_daq.times import HOUR_MS


class ModelClock:
    """A computer's clocks. `error_ms` and `synchronised` can be set, to inject faults."""

    def __init__(self, true_ms: int) -> None:
        self.true_ms = true_ms
        self.error_ms = 0  # by which the system clock is ahead
        self.synchronised = True
        self.reboot()

    def reboot(self) -> None:
        self._booted_ms = self.true_ms - 30_000
        self.boot_id = f"boot at {self._booted_ms}"

    def monotonic_ms(self) -> int:
        return self.true_ms - self._booted_ms

    def wall_offset_ms(self) -> int:
        return self._booted_ms + self.error_ms

    def is_synchronised(self) -> bool:
        return self.synchronised


class FastForward:
    """One run of the daemon. For a restart, make another with the same bench and clock."""

    def __init__(
        self, site: Site, store: Store, bench: Bench, clock: ModelClock, commit_ms: int = HOUR_MS
    ) -> None:
        self.clock = clock
        self.inbox = Inbox()
        self.recorder = Recorder(site, store, clock, self.inbox, simulated=True)
        self.buses = build_buses(site, bench.host, self.inbox, clock, lambda: self.recorder.ledger)
        self._bench = bench
        self._commit_ms = commit_ms

    def run_until(self, end_ms: int, progress: Callable[[int], None] = lambda now_ms: None) -> None:
        """Poll up to and including the true time `end_ms`, and commit."""
        clock, never = self.clock, threading.Event()
        while clock.true_ms < end_ms:
            commit_ms = min(clock.true_ms + self._commit_ms, end_ms)
            while True:
                wait_ms = max(min(bus.due_ms for bus in self.buses) - clock.monotonic_ms(), 0)
                if clock.true_ms + wait_ms > commit_ms:
                    break
                self._advance(clock.true_ms + wait_ms)
                for bus in self.buses:
                    bus.poll_due(never)
            self._advance(commit_ms)
            self.recorder.commit(health_of(self.buses))
            progress(commit_ms)

    def _advance(self, true_ms: int) -> None:
        self._bench.advance_to(true_ms)
        self.clock.true_ms = true_ms

    def close(self) -> None:
        for bus in self.buses:
            bus.close()
