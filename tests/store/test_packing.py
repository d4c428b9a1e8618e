import struct
import zlib
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hpwh_daq.series import Series
from hpwh_daq.store.packing import PackingError, pack, unpack, unpack_channels

seeded = settings(derandomize=True, deadline=None, max_examples=200)
decimal = st.integers(-(10**7), 10**7).map(lambda n: n / 100)
rows = st.lists(
    st.tuples(
        st.integers(-(2**47), 2**47),
        st.integers(1, 2**40),
        decimal | st.floats(),
        st.integers(0, 2**16 - 1),
    ),
    max_size=40,
)


@seeded
@given(rows)
def test_any_readings_come_back_exactly(readings):
    series = Series.of(*zip(*sorted(readings), strict=True)) if readings else Series.empty()
    back = unpack(pack(series))
    for column in ("time_ms", "duration_ms", "value", "flags"):
        np.testing.assert_array_equal(getattr(back, column), getattr(series, column))


@seeded
@given(st.lists(rows, max_size=4))
def test_several_packs_come_back_end_to_end(groups):
    parts = [Series.of(*zip(*sorted(some), strict=True)) for some in groups if some]
    back = unpack(*map(pack, [*parts, Series.empty()]))
    for column in ("time_ms", "duration_ms", "value", "flags"):
        np.testing.assert_array_equal(getattr(back, column), getattr(Series.chain(parts), column))


def test_a_pack_written_by_hand_from_the_documented_format_is_read():
    body = (
        struct.pack("<qqB", 1000, 1000, 0)  # stamps 1000, 2000, 3000
        + struct.pack("<qqB", 1000, 0, 0)
        + struct.pack("<qqB", 2150, 0, 1)
        + bytes([4, 5])  # zigzag for +2 and -3
        + struct.pack("<qqB", 0, 0, 1)
        + bytes([0, 64])  # +32 on the last
    )
    series = unpack(struct.pack("<BBBI", 1, 2, 4, 3) + zlib.compress(body))
    assert series.time_ms.tolist() == [1000, 2000, 3000]
    assert series.value.tolist() == [21.5, 21.52, 21.49]
    assert series.flags.tolist() == [0, 0, 32]


def test_channels_travel_with_their_readings():
    _, ids = unpack_channels(pack(Series.of([1, 2, 1], 1, 0.0), np.array([3, 3, 700])))
    assert ids.tolist() == [3, 3, 700]


def test_an_hour_of_noisy_scans_takes_little_more_than_its_entropy():
    # Steps of noise with a deviation of 3 counts carry 4.1 bits each.
    value = np.random.default_rng(1).normal(50, 0.03, 3600).round(2)
    assert len(pack(Series.of(np.arange(3600) * 1000, 1000, value))) / 3600 < 0.6


@seeded
@given(st.data())
def test_damage_only_ever_raises_the_packing_error(data):
    good = pack(Series.of([1000, 2000, 3500], 1000, [1.5, 2.25, np.nan]))
    damaged = bytearray(good[:7] + zlib.decompress(good[7:]))
    for _ in range(data.draw(st.integers(1, 4))):
        damaged[data.draw(st.integers(0, len(damaged) - 1))] = data.draw(st.integers(0, 255))
    with suppress(PackingError):
        assert len(unpack(bytes(damaged[:7]) + zlib.compress(damaged[7:]))) <= 2**22
    with pytest.raises(PackingError):
        unpack(good[: data.draw(st.integers(0, len(good) - 1))])
