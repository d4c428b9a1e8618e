"""Sums and overlaps of many ranges at once, against counting millisecond by millisecond."""

import numpy as np
import pytest

from hpwh_daq.analysis.timeline import gaps, means_over, totals_over, touch
from hpwh_daq.series import Series


@pytest.mark.parametrize("ranges", [1, 3, 200], ids="{} ranges".format)
@pytest.mark.parametrize("seed", range(10))
def test_ranges_take_their_share_of_uneven_readings_with_holes(seed, ranges):
    random = np.random.default_rng(seed)
    length_ms = random.integers(1, 9, 400)
    series = Series.of(20 + length_ms.cumsum(), length_ms, random.normal(50, 9, 400))
    series = series[random.random(400) > 0.1]
    owner = np.full(4000, -1)
    for n in range(len(series)):
        owner[series.start_ms[n] : series.time_ms[n]] = n
    spans = np.sort(random.choice(2000, 2 * ranges, replace=False)).reshape(-1, 2)
    rows = [owner[start:end][owner[start:end] >= 0] for start, end in spans]

    amount, measured_ms = totals_over(series, *spans.T)
    assert measured_ms.tolist() == [len(r) for r in rows]
    amounts = [(series.value / series.duration_ms)[r].sum() for r in rows]
    assert amount == pytest.approx(amounts, abs=1e-9)
    means = [series.value[r].mean() if len(r) else np.nan for r in rows]
    assert means_over(series, *spans.T, 0) == pytest.approx(means, nan_ok=True)
    for start, end in spans[:20]:
        holes = [ms for first, last in gaps(series, start, end) for ms in range(first, last)]
        assert holes == [ms for ms in range(start, end) if owner[ms] < 0]
    assert np.flatnonzero(touch(series, spans)).tolist() == sorted(set(np.concatenate(rows)))
