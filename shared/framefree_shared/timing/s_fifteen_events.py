"""S-Fifteen's events, which files and the live stream share: a counter, and a bit an input."""

import numpy as np

from framefree_shared.timing.clicks import Clicks, Times

_DUMMY = 0x10


def unwrapped(ticks: Times, period: int, last_tick: int, least_fall: int = 0) -> Times:
    """Return a wrapping counter's ticks as a count that goes on from `last_tick`.

    It adds a period each time that the counter goes back by more than `least_fall`.
    """
    turns = np.cumsum(np.diff(ticks, prepend=last_tick % period) < -least_fall)
    return ticks + (turns + last_tick // period) * period


def clicks_of_patterns(times_ps: Times, words: Times) -> Clicks:
    """Return a click on input 1 to 4 for each detector bit that is set in an event.

    A dummy event can carry detector bits too, but is no click.
    """
    patterns = np.where(words & _DUMMY, 0, words & 0xF).astype(np.uint8)
    events, inputs = np.nonzero(
        np.unpackbits(patterns[:, np.newaxis], axis=1, count=4, bitorder="little")
    )
    return Clicks(times_ps[events], (inputs + 1).astype(np.uint8))
