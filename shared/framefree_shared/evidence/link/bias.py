"""How far the devices can move each measured correlation from the state's own."""

from collections.abc import Sequence

import numpy as np

from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.ratios import SIGNS, BlockRatios, detected
from framefree_shared.evidence.witness.certificate import declared_errors
from framefree_shared.evidence.witness.gather import ratios_of
from framefree_shared.quantum.pauli import Reals

_PARITIES = SIGNS.prod(axis=1)
_PRIOR_PRECISION = 8.0  # of a log ratio; where the counts say nothing, the detectors are equal
_PASSES = 5


def correlation_biases(blocks: Sequence[Block], parameters: TestParameters) -> Reals:
    """Return, for each block, the most by which its correlation can be off.

    Unknown detector ratios add the effect of the mismatch that the counts show.
    """
    counts = np.array([block.balanced for block in blocks])
    shares = counts / counts.sum(axis=1, keepdims=True)
    seen = shares @ _PARITIES
    errors = declared_errors(parameters)
    biases = 2 * errors.largest_shift((1 + seen) / 2)
    if ratios := ratios_of(blocks, parameters):
        axes = np.array([block.axes for block in blocks])
        logs = ratios.design @ _fitted_ratios(counts, axes, ratios, errors.angle_rad)
        biases += np.abs(detected(shares, -logs) @ _PARITIES - seen)
    return biases


def _fitted_ratios(counts: Reals, axes: Reals, ratios: BlockRatios, angle_rad: float) -> Reals:
    """Return the log ratios that the counts call for, by least squares.

    At the true ratios, each party's mean outcome is its Bloch vector's component along its axis,
    whatever the other party measures. And that vector is no longer than 1.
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
            # Each row has a residual's slopes along the ratios, and then its value.
            along, rows = axes[:, party] / scatter, np.c_[slopes, means] / scatter
            bloch = np.linalg.lstsq(along, rows, rcond=1e-6)[0]
            rows -= along @ bloch
            if (length := np.linalg.norm(bloch[:, -1])) > 1:
                excess = bloch[:, -1] @ bloch / length - np.eye(rows.shape[1])[-1]
                rows = np.vstack([rows, excess / scatter.min()])
            precision += rows[:, :-1].T @ rows[:, :-1]
            pull -= rows[:, :-1].T @ rows[:, -1]
        log_ratios = np.clip(log_ratios + np.linalg.solve(precision, pull), *ranges)
    return np.asarray(log_ratios)
