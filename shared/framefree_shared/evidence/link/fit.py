"""The correlation matrix by weighted least squares, from counts along any axes.

Each variance is the largest that the data make plausible, as in Wilson's interval. The usual
plug-in variance vanishes when no error was seen, and would give an interval of no width.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from framefree_shared.evidence.counts import Block, Projection
from framefree_shared.evidence.data_set import projection_rows
from framefree_shared.evidence.devices import DeviceErrors
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.ratios import SIGNS, BlockRatios, detected, ratios_of
from framefree_shared.evidence.witness.certificate import declared, declared_errors
from framefree_shared.quantum.pauli import Reals

_SIGMAS = 2.0
_PASSES = 6
# A combination that the axes touch less than this counts as unmeasured.
_LEAST_REACH = 0.05
_CORRELATIONS = [4 * a + b for a in (1, 2, 3) for b in (1, 2, 3)]
_PARITIES = SIGNS.prod(axis=1)
_PRIOR_PRECISION = 8.0  # of a log ratio; where the counts say nothing, the detectors are equal
_RATIO_PASSES = 5


@dataclass(frozen=True)
class CorrelationFit:
    """An estimate of the nine correlations xx, xy, … zz, with Alice's axis first."""

    values: Reals
    covariance: Reals
    known: Reals  # 1 for each correlation that the settings determine, else 0
    # A column a measurement: the most that the devices' errors there can add to the values.
    biases: Reals


def fit_counts(
    blocks: Sequence[Block], projections: Sequence[Projection], parameters: TestParameters
) -> CorrelationFit | None:
    """Fit the correlations to the loose rows if there are any, and else to the blocks."""
    if projections:
        return _fit_projections(projections, parameters)
    return fit_blocks(blocks, parameters)


def fit_blocks(blocks: Sequence[Block], parameters: TestParameters) -> CorrelationFit | None:
    """Fit the correlations to the unfiltered blocks. Return None if none has a pair."""
    used = [block for block in blocks if not block.filtered and max(block.tally) > 0]
    if not used:
        return None
    axes = np.array([block.axes for block in used])
    design = (axes[:, 0, :, np.newaxis] * axes[:, 1, np.newaxis]).reshape(-1, 9)
    pairs = np.array([sum(block.tally) for block in used])
    least = np.minimum(1, 4 * _SIGMAS**2 / pairs)

    def variances(expected: Reals, doubt: Reals) -> Reals:
        weakest = np.clip(np.abs(expected) - doubt, 0, 1)
        return np.asarray(np.maximum(1 - weakest**2, least) / pairs)

    seen = np.array([block.correlation for block in used])
    return _solve(design, seen, 1 / pairs, variances, _correlation_biases(used, parameters))


def _fit_projections(
    projections: Sequence[Projection], parameters: TestParameters
) -> CorrelationFit | None:
    """Fit the correlations to loose rows, as Poisson counts of a state of unknown brightness.

    Return None if the rows do not determine the brightness well enough.
    """
    counts = np.array([row.count for row in projections])
    exposures = np.array([row.exposure for row in projections])
    exposures /= exposures.max()
    design = 4 * projection_rows(projections)

    def variances(expected: Reals, doubt: Reals) -> Reals:
        return np.asarray(np.maximum((expected + doubt) * exposures, _SIGMAS**2) / exposures**2)

    rates = counts / exposures
    first = variances(np.full_like(rates, rates.max()), 0 * rates)
    whole = _solve(design, rates, first, variances, np.ones(len(rates)))
    brightness = whole.values[0]
    least_brightness = brightness - _SIGMAS * np.sqrt(whole.covariance[0, 0])
    if not whole.known[0] or least_brightness <= brightness / 2:
        return None
    values = whole.values[_CORRELATIONS] / brightness
    slopes = np.eye(16)[_CORRELATIONS] - np.outer(values, np.eye(16)[0])
    covariance = slopes @ whole.covariance @ slopes.T / least_brightness**2
    # A factor that all rows share cancels, so each row's gain is taken about their middle.
    tilts = DeviceErrors(declared(parameters).axis_delta).largest_shift(rates / (4 * brightness))
    shifts = 4 * tilts + (1 / parameters.detector_ratio - 1) * rates / brightness
    return CorrelationFit(
        values, covariance, whole.known[_CORRELATIONS], slopes @ whole.biases * shifts
    )


def _solve(
    design: Reals,
    seen: Reals,
    variance: Reals,
    variances: Callable[[Reals, Reals], Reals],
    biases: Reals,
) -> CorrelationFit:
    reach, directions = np.linalg.eigh(design.T @ design)
    is_touched = reach > 1e-9
    basis = directions[:, is_touched]
    reduced = design @ basis
    for _ in range(_PASSES):
        weighted = reduced.T / variance
        covariance = np.linalg.inv(weighted @ reduced)
        estimator = covariance @ weighted
        values = estimator @ seen
        errors = np.sqrt(np.abs(np.sum(reduced @ covariance * reduced, axis=1)))
        misfit = float(np.sum((seen - reduced @ values) ** 2 / variance))
        variance = variances(reduced @ values, _SIGMAS * errors)
    # Settings that disagree with each other, as when the fibre moves, widen the intervals.
    spare = len(seen) - basis.shape[1]
    covariance *= max(1.0, misfit / spare) if spare else 1.0
    unreached = directions[:, reach < _LEAST_REACH**2]
    known = np.sum(unreached**2, axis=1) < 1e-6
    covariance = basis @ covariance @ basis.T
    return CorrelationFit(
        basis @ values, covariance, known.astype(np.float64), basis @ estimator * biases
    )


def _correlation_biases(blocks: Sequence[Block], parameters: TestParameters) -> Reals:
    """Return, for each block, how far the devices can move its correlation from the state's own.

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
    for _ in range(_RATIO_PASSES):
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
