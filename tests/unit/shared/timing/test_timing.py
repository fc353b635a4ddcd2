import numpy as np
import pytest

from framefree_shared.errors import BadMessage
from framefree_shared.timing.clicks import pack_bits, pack_times, unpack_bits, unpack_times
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.coincidences import coincidences
from tests.support.streams import streams


@pytest.mark.parametrize("span", [1, 200, 10**6, 10**13])
@pytest.mark.parametrize("count", [0, 1, 500])
def test_times_survive_packing(span, count):
    start = 2**61
    times = np.sort(np.random.default_rng(1).integers(start, start + span, count))
    assert np.array_equal(unpack_times(pack_times(times, start), count, start, start + span), times)


@pytest.mark.parametrize(
    ("data", "count"),
    [
        (b"\x01\x02\x03", 2),
        (b"\x01", 0),
        (b"\xff" * 30, 2),
        (pack_times(np.array([5, 100]), 0), 2),
        (pack_times(np.array([5, 50]), 0), 3),
    ],
)
def test_times_that_are_malformed_or_out_of_range_are_refused(data, count):
    with pytest.raises(BadMessage):
        unpack_times(data, count, 0, 100)


def test_bits_survive_packing_and_wrong_lengths_are_refused():
    bits = np.random.default_rng(2).random(13) < 0.5
    assert np.array_equal(unpack_bits(pack_bits(bits), 13), bits)
    with pytest.raises(BadMessage):
        unpack_bits(pack_bits(bits), 17)


def test_clicks_take_little_room_on_the_wire():
    a, _ = streams(np.random.default_rng(1), seconds=0.2)
    assert len(pack_times(a // 125 * 125, 0)) < 2.2 * len(a)


@pytest.mark.parametrize("block", [7, 1 << 15])
def test_matching_agrees_with_brute_force_and_uses_no_click_twice(block, monkeypatch):
    monkeypatch.setattr("framefree_shared.timing.coincidences._BLOCK", block)
    rng = np.random.default_rng(3)
    a, b = (np.sort(rng.choice(1_000_000, 1000, replace=False)) for _ in range(2))
    close = np.abs(a[:, np.newaxis] - b) <= 500
    alone = close & (close.sum(axis=0) == 1) & (close.sum(axis=1, keepdims=True) == 1)
    mine, theirs = coincidences([a, b], window_ps=1000)
    assert close[mine, theirs].all()
    assert (np.diff(mine) > 0).all() and (np.diff(theirs) > 0).all()
    assert alone[mine, theirs].sum() == alone.sum() > 100


def test_of_two_partners_the_closer_wins():
    assert [i.tolist() for i in coincidences([np.array([1000]), np.array([700, 1100])])] == [
        [0],
        [1],
    ]


def test_a_dark_stream_has_no_coincidences():
    some, none = np.arange(5), np.arange(0)
    assert [len(i) for i in coincidences([some, none]) + coincidences([none, some])] == [0] * 4


def test_a_clock_is_exact_after_days():
    clock = Clock(10**17, -(10**17) + 12345, 1e-4)
    times = 10**17 + np.array([0, 1, 10**15 + 7])
    later = np.array([clock.to_b(int(time)) for time in times])
    assert later[-1] == 12345 + 10**15 + 7 + 10**11
    assert np.abs(clock.all_to_a(later) - times).max() <= 1
