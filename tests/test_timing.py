import numpy as np
import pytest

from framefree.errors import BadMessage
from framefree.timing.clicks import pack_bits, pack_times, unpack_bits, unpack_times
from framefree.timing.coincidences import coincidences


@pytest.mark.parametrize("span", [1, 200, 10**6, 10**13])
@pytest.mark.parametrize("count", [0, 1, 500])
def test_times_survive_packing(span, count):
    start = 2**61
    times = np.sort(np.random.default_rng(1).integers(start, start + span, count))
    assert np.array_equal(unpack_times(pack_times(times, start), count, start, start + span), times)


@pytest.mark.parametrize(
    ("data", "count"), [(b"\x01\x02\x03", 2), (b"\x01", 0), (b"\x60\x60", 2), (b"\xff" * 16, 2)]
)
def test_times_that_are_malformed_or_out_of_range_are_refused(data, count):
    with pytest.raises(BadMessage):
        unpack_times(data, count, 0, 100)


def test_bits_survive_packing_and_wrong_lengths_are_refused():
    bits = np.random.default_rng(2).random(13) < 0.5
    assert np.array_equal(unpack_bits(pack_bits(bits), 13), bits)
    with pytest.raises(BadMessage):
        unpack_bits(pack_bits(bits), 17)


def test_matching_agrees_with_brute_force_and_uses_no_click_twice():
    rng = np.random.default_rng(3)
    a, b = (np.sort(rng.choice(200_000, 300, replace=False)) for _ in range(2))
    expected = {}
    for i, time in enumerate(a):
        gaps = np.abs(b - time)
        nearest = int(np.flatnonzero(gaps == gaps.min())[-1])
        if gaps[nearest] <= 500:
            expected.setdefault(nearest, i)
    mine, theirs = coincidences([a, b], window_ps=1000)
    assert dict(zip(theirs, mine, strict=True)) == expected
    assert len(expected) == len(mine) > 100


def test_a_dark_stream_has_no_coincidences():
    some, none = np.arange(5), np.arange(0)
    assert [len(i) for i in coincidences([some, none]) + coincidences([none, some])] == [0] * 4
