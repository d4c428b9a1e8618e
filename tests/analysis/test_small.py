"""The quick statistics against NumPy's own."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hpwh_daq.analysis.frame import after
from hpwh_daq.analysis.small import known_mean, known_sum, quantile

VALUES = st.lists(st.floats(-1e6, 1e6) | st.just(math.nan), min_size=1).map(np.array)


@given(VALUES, st.floats(0, 1))
def test_they_agree_with_numpy(values, share):
    assert quantile(values, share) == pytest.approx(
        np.quantile(values, share), abs=1e-6, nan_ok=True
    )
    assert known_sum(values) == np.nansum(values)
    if not np.isnan(values).all():
        assert known_mean(values) == pytest.approx(np.nanmean(values), abs=1e-6)


@given(st.lists(st.booleans()), st.integers(0, 40))
def test_after_reaches_just_so_far(on, minutes):
    expected = [any(on[max(n - minutes, 0) : n + 1]) for n in range(len(on))]
    assert after(np.array(on, bool), minutes).tolist() == expected
