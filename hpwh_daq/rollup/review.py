"""Flag the stored readings that only their neighbours in time can show to be wrong."""

import numpy as np

from hpwh_daq.analysis.timeline import totals_over
from hpwh_daq.condition.quality import LIVELY_MS, screen
from hpwh_daq.config.channel import Channel
from hpwh_daq.config.site import Site
from hpwh_daq.rollup.readings import Readings
from hpwh_daq.series import Series
from hpwh_daq.store import samples, summaries
from hpwh_daq.store.database import Store
from hpwh_daq.times import MINUTE_MS


def screened(
    readings: Readings, channel: Channel, start_ms: int, end_ms: int
) -> tuple[Series, Series]:
    """Raw readings in and just before a range: as stored, and with the flags they deserve."""
    # Half as long again as a stuck sensor takes to show, for the scans that were missed.
    reach_ms = max(round((channel.stuck_after_s or 0) * 1500), 5 * MINUTE_MS)
    since_ms = start_ms - reach_ms
    span = since_ms - (LIVELY_MS if channel.stuck_after_s else reach_ms), end_ms + reach_ms
    raw = readings.raw(channel.name, *span)
    if not len(raw):
        return raw, raw
    drawing = None
    if channel.role in ("water_in", "water_out"):
        flow = readings.role("water_flow", *span) or Series.empty()
        drawing = totals_over(flow.usable(), raw.start_ms, raw.time_ms)[0] > 0
    calibrated = readings.calibrations.apply(readings.channels[channel.name].id, raw)
    fresh = raw.with_flags(screen(channel, calibrated, since_ms, drawing))
    return raw.between(since_ms, end_ms), fresh.between(since_ms, end_ms)


def review(site: Site, store: Store, start_ms: int, end_ms: int, *, every_channel: bool) -> None:
    """Bring the flags and the hourly rows of a range up to date.

    A channel with no limits has nothing to flag, but with `every_channel` loses flags it once got.
    """
    changed = []
    with store.read() as db:
        readings = Readings(site, db)
        for channel in site.channels.values():
            if every_channel or channel.valid_range or channel.stuck_after_s:
                stored, fresh = screened(readings, channel, start_ms, end_ms)
                if len(differing := np.flatnonzero(stored.flags != fresh.flags)):
                    changed.append((readings.channels[channel.name], fresh[differing]))
    with store.write() as db:
        for stored_channel, series in changed:
            samples.reflag(db, stored_channel, series)
        summaries.write_hours(db, start_ms, end_ms)
