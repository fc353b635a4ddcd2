"""How far the devices can move each measured correlation from the state's own."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from framefree.evidence.counts import Block
from framefree.evidence.ratios import SIGNS, BlockRatios, detected
from framefree.evidence.standard import Standard
from framefree.evidence.witness.check import declared_errors
from framefree.evidence.witness.gather import ratios_of
from framefree.quantum.pauli import Reals

_PARITIES = SIGNS.prod(axis=1)
_SIGMAS = 3.0
_PRIOR_PRECISION = 1.0  # weak, so that a ratio which the counts leave open keeps its whole range
_PASSES = 5


def correlation_biases(blocks: Sequence[Block], standard: Standard) -> Reals:
    """Return, for each block, the most by which its correlation can be off."""
    counts = np.array([block.balanced for block in blocks])
    shares = counts / counts.sum(axis=1, keepdims=True)
    seen = shares @ _PARITIES
    errors = declared_errors(standard)
    biases = 2 * errors.largest_shift((1 + seen) / 2)
    if ratios := ratios_of(blocks, standard):
        axes = np.array([block.axes for block in blocks])
        ends = _plausible_ratios(counts, axes, ratios, errors.angle_rad)
        corners = (ends[corner, ratios.numbers] for corner in product((0, 1), repeat=2))
        logs = (np.einsum("bop,bp->bo", ratios.signs, corner) / 2 for corner in corners)
        biases += np.max([np.abs(detected(shares, -log) @ _PARITIES - seen) for log in logs], 0)
    return biases


def _plausible_ratios(counts: Reals, axes: Reals, ratios: BlockRatios, angle_rad: float) -> Reals:
    """Return the lowest and the highest plausible log ratios.

    At the true ratios, each party's mean outcome is its Bloch vector's component along its axis,
    whatever the other party measures. The ratios are fitted to that by least squares.
    """
    ranges, pairs = ratios.ranges(counts), counts.sum(axis=1)
    shares, log_ratios = (counts + 0.5) / (pairs[:, np.newaxis] + 2), 0 * ranges[0]
    for _ in range(_PASSES):
        chances = detected(shares, -ratios.design @ log_ratios)
        centred = ratios.design - chances[:, np.newaxis] @ ratios.design
        precision = np.diag(np.where(ratios.is_unknown, _PRIOR_PRECISION, 1e12))
        pull = -precision @ log_ratios
        for party, signs in enumerate(SIGNS.T):
            means, slopes = chances @ signs, -np.einsum("bo,bor->br", chances * signs, centred)
            # A tilted axis moves the mean only as far as the light is polarised.
            scatter = np.sqrt(1 / pairs + (2 * angle_rad * np.abs(means).max()) ** 2)[:, np.newaxis]
            bloch, rest = axes[:, party] / scatter, np.c_[slopes, means] / scatter
            rest -= bloch @ np.linalg.lstsq(bloch, rest, rcond=1e-6)[0]
            precision += rest[:, :-1].T @ rest[:, :-1]
            pull -= rest[:, :-1].T @ rest[:, -1]
        log_ratios = np.clip(log_ratios + np.linalg.solve(precision, pull), *ranges)
    reach = _SIGMAS * np.sqrt(np.diag(np.linalg.inv(precision)))
    return np.asarray(np.clip([log_ratios - reach, log_ratios + reach], *ranges))
