"""The first lock of two recordings, from as much of their beginnings as it takes."""

from dataclasses import dataclass

from framefree_shared.options import DeclaredClocks
from framefree_shared.timing.clicks import PS_PER_S, Clicks, times_between
from framefree_shared.timing.clock import Clock, ClockRange
from framefree_shared.timing.detectors import dead_share, dead_time_ps, echo_time_ps
from framefree_shared.timing.lock_search import LockSearch, most_light_s
from framefree_shared.timing.peak_search import Lock
from framefree_shared.timing.periods import comb_of, pump_period_ps, tick_of
from framefree_shared.timing.ranges import blind_range, declared_range, ranges_for
from framefree_shared.timing.recording import Stream

# Laxer than in a live run, so that the counts of most files compare with other tools' counts.
_HELD_OFF_DEAD_SHARE = 0.1
_CLICKS_FOR_DETECTORS = 1_000_000
_FIRST_LIGHT_S = 1.0
# The source may be switched on late, so at least so much is searched, however bright it is.
_LEAST_SEARCHED_S = 9.0


@dataclass(frozen=True)
class Opening:
    """A lock, with what the clicks around it have shown."""

    lock: Lock
    clicks_per_s: tuple[float, float]
    pump_period_ps: float
    tick_ps: int


@dataclass(frozen=True)
class Searched:
    """A search that found no lock."""

    hunt: LockSearch
    light_s: float


def first_lock(a: Stream, b: Stream, declared: DeclaredClocks) -> Opening | Searched:
    """Search the two streams for a lock, and set their hold-offs and markers on the way."""
    first_a, first_b, hunt = a.next_ps(), b.next_ps(), LockSearch(light_s=_FIRST_LIGHT_S / 2)
    if first_a is None or first_b is None:
        return Searched(hunt, 0)
    guess = blind_range(Clock(first_a, first_b - first_a))
    usual, light_s, passed_s = declared_range(declared, guess), _FIRST_LIGHT_S, 0.0
    start_ps = max(first_a, usual.clock.to_a(first_b))
    a.leave_out_markers()  # a fast one would fill the memory
    b.leave_out_markers()
    while True:
        own, theirs, is_all = _stretches(a, b, usual, start_ps, light_s)
        if not (len(own) and len(theirs)):
            return Searched(hunt, passed_s)
        rates = _rate(own), _rate(theirs)
        pump_ps = pump_period_ps(*sorted((own, theirs), key=len, reverse=True))
        tick_ps = max(tick_of(own.times_ps), tick_of(theirs.times_ps))
        ranges = ranges_for(usual, guess, pulses_ps=(a.pulses_ps, b.pulses_ps))
        whole = own.times_ps, theirs.times_ps, ranges, comb_of(pump_ps, tick_ps)
        if is_all:  # no more light will come, so it is worth a harder look
            light_s = min(len(own) / rates[0], len(theirs) / rates[1])
            lock = hunt.attempt(*whole, light_s, is_last=True)
        else:  # A is sure to have recorded during this part of B's
            low_ps = usual.clock.to_b(start_ps) + usual.offset_within_at(start_ps)
            middle = times_between(theirs.times_ps, low_ps, low_ps + light_s * PS_PER_S)
            lock = hunt.attempt(own.times_ps, middle, *whole[2:], light_s)
        most_s = max(most_light_s(*rates) - 2 * usual.offset_within_ps / PS_PER_S, _FIRST_LIGHT_S)
        next_s = None if lock or is_all else hunt.next_light_s(most_s)
        if next_s is None and not (lock or is_all) and passed_s + light_s < _LEAST_SEARCHED_S:
            next_s = light_s
        if lock := lock or (hunt.last_resort(*whole) if next_s is None else None):
            return Opening(lock, rates, pump_ps, tick_ps)
        if next_s is None:
            return Searched(hunt, passed_s + light_s)
        if next_s < 1.15 * light_s:
            step_s = max(light_s / 2, min(light_s + 2, 3))
            passed_s, start_ps = passed_s + step_s, start_ps + round(step_s * PS_PER_S)
        light_s = next_s


def _stretches(
    a: Stream, b: Stream, usual: ClockRange, start_ps: int, light_s: float
) -> tuple[Clicks, Clicks, bool]:
    """Return each side's clicks for this much light in common, and whether one of them ends."""
    margin_ps = round(usual.offset_within_at(start_ps + round(light_s * PS_PER_S)))
    length_ps, is_all = round(light_s * PS_PER_S) + 2 * margin_ps, False
    found = []
    for stream, own_ps in ((a, start_ps), (b, usual.clock.to_b(start_ps))):
        stream.drop(own_ps - margin_ps - PS_PER_S // 100)
        stream.peek(own_ps + length_ps)
        stream.leave_out_markers()
        first = stream.peek(own_ps + length_ps)[:_CLICKS_FOR_DETECTORS]
        stream.hold_off_ps, stream.dead_share = echo_time_ps(first), dead_share(first)
        if stream.dead_share > _HELD_OFF_DEAD_SHARE:
            stream.hold_off_ps = max(stream.hold_off_ps, dead_time_ps(first))
        found.append(stream.without_echoes(own_ps + length_ps))
        is_all |= not stream.reaches(own_ps + length_ps - length_ps // 50)
    return found[0], found[1], is_all


def _rate(clicks: Clicks) -> float:
    return len(clicks) * PS_PER_S / (int(clicks.times_ps[-1] - clicks.times_ps[0]) + 1)
