"""The TDC1's stream, sound and damaged, in reads of any size."""

import numpy as np
import pytest

import framefree as ff
from framefree_shared.bench.drivers.sfifteen import Decoder
from framefree_shared.bench.replies import check_tags
from tests.support.fakes import garbled, tdc1_words

SLIPS = ["1 byte lost", "2 bytes lost", "3 bytes lost", "2 bytes more", "two slips"]
PERIOD_PS = 2000 << 27


def clicks(rng, *rates_hz):
    """200 clicks at each rate, with a wrap of the counter near the 200th."""
    gaps_ps = np.concatenate([rng.exponential(1e12 / rate_hz, 200) for rate_hz in rates_hz])
    times_ps = np.cumsum(gaps_ps // 2000 + 1).astype(np.int64) * 2000
    times_ps -= times_ps[rng.integers(190, 210)]
    return times_ps - times_ps[0] // PERIOD_PS * PERIOD_PS, 1 << rng.integers(4, size=len(gaps_ps))


def decoded(rng, data):
    decoder, reads, up_to_ps = Decoder("the tagger"), [], 0
    for part in np.split(np.frombuffer(data, np.uint8), np.sort(rng.integers(len(data), size=9))):
        reads.append(decoder.decode(part.tobytes()))
        check_tags(reads[-1], up_to_ps)
        up_to_ps = reads[-1].up_to_ps
    return np.concatenate([tags.times_ps for tags in reads]), any(tags.lost for tags in reads)


@pytest.mark.parametrize("rate_hz", [2e3, 1e5, 3e6])
@pytest.mark.parametrize("fault", ["swapped words", "swapped halves", *SLIPS])
def test_damage_costs_a_few_clicks_and_never_the_clock(rate_hz, fault):
    for rng in map(np.random.default_rng, range(5)):
        times_ps, patterns = clicks(rng, rate_hz, rate_hz)
        found_ps, lost = decoded(rng, garbled(tdc1_words(times_ps, patterns), 800, fault))
        assert np.array_equal(found_ps[-150:], times_ps[-150:])
        assert len(np.setxor1d(found_ps, times_ps)) <= (1 if fault == "swapped words" else 10)
        assert not lost


def test_light_that_comes_and_goes_is_no_damage():
    for rng in map(np.random.default_rng, range(10)):
        times_ps, patterns = clicks(rng, *rng.permutation([3, 800, 2e5, 40, 2e6]), 1e5)
        patterns |= (rng.random(len(patterns)) < 0.05) * 3
        dummies_ps = np.arange(PERIOD_PS, times_ps[-1], PERIOD_PS // 2)
        every_ps, patterns = np.r_[times_ps, dummies_ps], np.r_[patterns, [0x18] * len(dummies_ps)]
        order = np.argsort(every_ps)
        found_ps, lost = decoded(rng, tdc1_words(every_ps[order], patterns[order].astype(int)))
        assert np.array_equal(np.unique(found_ps), times_ps)
        assert not lost


def test_a_slip_with_a_gap_is_a_loss_and_with_a_long_one_a_fault():
    rng = np.random.default_rng(1)
    times_ps, patterns = clicks(rng, *[1e5] * 60)
    data = tdc1_words(times_ps, patterns)
    found_ps, lost = decoded(rng, data[:800] + data[4002:])
    assert lost
    assert np.isin(found_ps, times_ps).all()
    with pytest.raises(ff.DeviceError, match="clock cannot be followed"):
        decoded(rng, data[:800] + data[40_002:])


@pytest.mark.parametrize("fault", SLIPS)
def test_a_slip_among_too_few_clicks_to_mend_it_is_a_fault(fault):
    rng = np.random.default_rng(1)
    with pytest.raises(ff.DeviceError, match="clock cannot be followed"):
        decoded(rng, garbled(tdc1_words(*clicks(rng, 60, 60)), 800, fault))
