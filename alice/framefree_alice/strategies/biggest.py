"""`adaptive` for the sum of squares: learn the state, then measure its biggest correlations."""

from collections.abc import Generator

import numpy as np

from framefree_alice.strategies.bloch import local_bloch_vectors
from framefree_alice.strategies.measure import Measure
from framefree_alice.strategies.plan import Lab, Plan, measure_named, settings_in
from framefree_alice.strategies.state_posterior import StatePosterior
from framefree_shared.evidence.steps import Step, block_of
from framefree_shared.quantum.axes import unit
from framefree_shared.quantum.frames import Frame
from framefree_shared.quantum.pauli import Reals
from framefree_shared.quantum.tensors import (
    correlation_tensors,
    frames_of_two_biggest,
    in_settings,
    turned,
)

_SAMPLES = 16
_MOST_SETTINGS = 27
# A squared correlation below this does not repay the evidence that a new setting costs.
_NEGLIGIBLE = 0.01


def biggest_correlations(lab: Lab) -> Plan:
    """Yield the settings whose correlations are expected to be biggest, all in one frame."""
    posterior, settings = StatePosterior(lab.parties), lab.settings
    if turns := lab.free_axes and lab.parties > 2:
        settings = settings_in((yield from _calibrate(lab, posterior)))
    names = list(settings)
    visits, squares = np.zeros(len(names)), np.zeros(len(names))
    for _ in range(lab.terms.max_settings or min(len(names), _MOST_SETTINGS)):
        if np.isinf(visits).all():
            return
        tensors = correlation_tensors(posterior.typical(_SAMPLES))
        expected = np.mean(in_settings(tensors, list(settings.values())) ** 2, axis=0)
        worth = np.where(visits == 0, expected, -1)
        if worth.max() < (_NEGLIGIBLE if squares.sum() > 1 else 0):
            worth = np.where(np.isinf(visits), -1, squares / (visits + 1))  # sharpen the big ones
        index = int(np.argmax(worth))
        block = block_of((yield measure_named(names[index], settings[names[index]], turns)))
        squares[index] = block.correlation**2 if block.pairs else squares[index]
        # A setting at which a replay has run out is never visited again.
        visits[index] += 1 if block.pairs == lab.terms.pairs or not lab.recorded else np.inf
        posterior.learn([block])


def _calibrate(lab: Lab, posterior: StatePosterior) -> Generator[Measure, Step, list[Frame]]:
    """Measure until the samples agree on the best frames, and return each party's frame.

    The sum can be tested in one frame only, so that must be fixed before the test begins.
    """
    posterior.learn((yield from local_bloch_vectors(lab)).blocks)
    for _ in range(lab.parties):
        tensors = correlation_tensors(posterior.typical(_SAMPLES))
        frames = frames_of_two_biggest(tensors.mean(axis=0), posterior.rng)
        if _agree(turned(tensors, frames).reshape(_SAMPLES, -1)):
            return frames
        axes = tuple(unit(posterior.rng.normal(size=3)) for _ in range(lab.parties))
        posterior.learn([block_of((yield Measure(axes, calibration=True)))])
    tensors = correlation_tensors(posterior.typical(_SAMPLES))
    return frames_of_two_biggest(tensors.mean(axis=0), posterior.rng)


def _agree(correlations: Reals) -> bool:
    biggest = np.argsort(np.abs(correlations.mean(axis=0)))[-2:]
    return bool(correlations[:, biggest].std(axis=0).max() < 0.1)
