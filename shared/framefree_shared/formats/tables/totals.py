"""Recognises running totals: the readings of counters that were not cleared between rows.

Adding up such rows counts each pair many times. A total that runs on into the next setting also
carries the earlier setting's correlation with it. A table does not say how its counters were wired,
so each usual way is tried.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from framefree_shared.formats.tables.rows import Row
from framefree_shared.quantum.pauli import Reals

Numbers = NDArray[np.intp]  # of rows, with a line for each reading and a column for each counter
Visits = Sequence[Sequence[Sequence[int]]]  # for each setting and visit to it, its rows' numbers

_MANY_READINGS = 4  # so many readings of every counter hardly ever rise together by chance
_RISES_A_RESET = 20  # fresh counts fall as often as they rise
_LEAST_GROWTH = 1.25  # a source's brightness may drift by less between two settings
_LEAST_CONTRAST = 0.9  # the visibilities of a good source differ by less between its bases
_SIGMAS = 4


def increments(rows: Sequence[Row], visits: Visits) -> Iterator[list[Row]]:
    """Yield the rows with only what each adds, for each wiring under which they may be totals."""
    counts = np.array([row.count for row in rows], dtype=float)
    settings = [np.array(numbers) for numbers in visits]
    for wiring in (_one_counter, _counters_for_all, _counters_for_each, _one_counter_for_each):
        steps = counts.copy()
        for numbers in wiring(counts, settings):
            steps[numbers] = _steps(counts[numbers])
        if np.any(steps != counts):
            yield [replace(row, count=n) for row, n in zip(rows, steps.tolist(), strict=True)]


def _one_counter(counts: Reals, settings: list[Numbers]) -> Iterator[Numbers]:
    """Yield the readings of one counter that served all rows."""
    # A table that is sorted by its counts rises too, but its settings are mixed.
    if len(settings) > 1 and all(np.ptp(setting) < setting.size for setting in settings):
        yield from _as_log(counts, np.arange(len(counts))[:, None])


def _counters_for_all(counts: Reals, settings: list[Numbers]) -> Iterator[Numbers]:
    """Yield the readings of a counter for each outcome, which ran on from setting to setting."""
    if len(settings) < 2 or len({setting.shape[1] for setting in settings}) > 1:
        return
    numbers = np.concatenate(settings)
    if log := _as_log(counts, numbers[np.argsort(numbers.min(axis=1))]):
        yield from log
        return
    # A program may have sorted the settings by their names.
    numbers = numbers[np.argsort(counts[numbers].sum(axis=1))]
    if _totals_inflate_contrast(counts[numbers]):
        yield numbers


def _counters_for_each(counts: Reals, settings: list[Numbers]) -> Iterator[Numbers]:
    """Yield the readings of a counter for each outcome of each setting."""
    if len({len(setting) for setting in settings}) == 1:
        yield from _as_log(counts, np.hstack(settings))
    elif all(logs := [_as_log(counts, setting) for setting in settings if len(setting) > 1]):
        yield from (numbers for (numbers,) in logs)


def _one_counter_for_each(counts: Reals, settings: list[Numbers]) -> Iterator[Numbers]:
    """Yield the readings of one counter that was cleared only before each setting."""
    visits = [np.sort(setting, axis=1) for setting in settings]
    are_whole = all(np.all(np.diff(n) == 1) and n.shape[1] >= _MANY_READINGS for n in visits)
    if len(visits) < 2 or not are_whole or any(np.any(np.diff(counts[n]) < 0) for n in visits):
        return
    # An entangled state's counts can stand in rising order too, but its two largest are then alike.
    second, largest = np.concatenate([counts[setting[:, -2:]] for setting in visits]).T
    chance = _SIGMAS * np.sqrt(2 * largest)
    if np.any(largest > np.maximum(_LEAST_GROWTH * second, second + chance)):
        yield from (visit[:, None] for setting in visits for visit in setting)


def _as_log(counts: Reals, numbers: Numbers) -> list[Numbers]:
    """Return the readings with the oldest first if they are many and rise; or else nothing."""
    for ordered in (numbers, numbers[::-1]):
        changes = np.diff(counts[ordered], axis=0)
        resets = np.any(changes < 0, axis=1)
        rises = np.any(changes > 0, axis=1) & ~resets
        if rises.sum() >= max(_MANY_READINGS - 1, _RISES_A_RESET * resets.sum()):
            return [ordered]
    return []


def _totals_inflate_contrast(readings: Reals) -> bool:
    """Return whether these readings rise, and show more structure than what each of them adds.

    Rising alone says little, since one basis is often counted for longer, as in QKD.
    """
    totals, added = readings[1:], np.diff(readings, axis=0)
    if np.any(added < 0) or readings[-1].sum() < _LEAST_GROWTH * readings[0].sum():
        return False
    shares = added.sum(axis=1, keepdims=True) / np.maximum(totals.sum(axis=1, keepdims=True), 1)
    expected = shares * totals
    squares = np.sum((added - expected) ** 2 / (expected * (1 - shares) + 1), axis=1)
    outcomes = readings.shape[1]
    is_no_chance = squares > outcomes + _SIGMAS * np.sqrt(2 * outcomes)
    return bool(np.any(is_no_chance & (added.std(axis=1) < _LEAST_CONTRAST * expected.std(axis=1))))


def _steps(readings: Reals) -> Reals:
    """Return what each reading adds to the one before. If any counter falls, all were cleared."""
    steps = np.diff(readings, axis=0, prepend=0)
    return np.where(np.any(steps < 0, axis=1, keepdims=True), readings, steps)
