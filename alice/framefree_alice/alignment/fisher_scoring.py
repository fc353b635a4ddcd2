"""Fits many samples to the counts at once, by damped Fisher scoring."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from framefree_alice.alignment.link_model import Chain, LinkSamples
from framefree_alice.alignment.priors import Priors
from framefree_shared.quantum.pauli import Reals

_MODEL_ERROR = 0.03  # of each correlation; it keeps one long count from ruling a fit
_SHAKE_OF_FREE_ANGLES = 0.15


@dataclass(frozen=True, eq=False)
class FittedSamples:
    """Samples that have been fitted, with the log evidence and the precision matrix of each."""

    samples: LinkSamples
    evidences: Reals
    precisions: Reals


class Fitter:
    """Fits samples to one set of counts."""

    def __init__(self, priors: Priors, chain: Chain, like: Reals, pairs: Reals) -> None:
        """Take, for each drive and setting, the pairs with like outcomes and all pairs."""
        self._priors, self._chain = priors, chain
        self._correlations = (2 * like - pairs) / np.maximum(pairs, 1e-9)
        self._pairs = pairs / (1 + pairs * _MODEL_ERROR**2)

    def expected(self, samples: LinkSamples) -> Reals:
        """Return the correlations that each sample expects, with the controller's party second."""
        return samples.correlations(samples.turns(self._chain))

    def fitted(self, samples: LinkSamples, rounds: int) -> FittedSamples:
        """Return the samples after so many steps, with Laplace's estimate of their evidence."""
        samples, costs, precisions = self._descended(samples, self._objective(samples), rounds)
        volumes = -np.linalg.slogdet(precisions)[1] / 2
        evidences = self._priors.log_weights[samples.priors] + volumes - costs
        return FittedSamples(samples, evidences, precisions)

    def drawn(self, modes: LinkSamples, rounds: int, rng: Generator) -> LinkSamples:
        """Return a random sample near each of these fits, as the counts allow.

        Each is a fit to counts and priors that were shaken by their own noise.
        """
        objective, expected = self._objective(modes), self.expected(modes)
        noise = self._priors.noise(modes.priors, rng)
        pulls = rng.normal(size=expected.shape) * np.sqrt(objective.pairs / (1 - expected**2))
        shaken = replace(objective, means=objective.means + noise, pulls=pulls)
        # An angle without a prior is shaken by where its fit starts.
        start = modes.moved(_SHAKE_OF_FREE_ANGLES * noise * objective.is_free)
        return self._descended(start, shaken, rounds)[0]

    def misfit_sigmas(self, sample: LinkSamples) -> float:
        """Return by how many standard deviations the counts scatter beyond this sample's noise."""
        objective, expected = self._objective(sample), self.expected(sample)
        squares = objective.pairs * (objective.correlations - expected) ** 2 / (1.05 - expected**2)
        count = np.count_nonzero(objective.pairs)
        return float((squares.sum() - count) / np.sqrt(2 * count))

    def _objective(self, samples: LinkSamples) -> "_Objective":
        priors, which = self._priors, samples.priors
        order = np.where(priors.is_at_first[which, np.newaxis], (0, 2, 1, 3), (0, 1, 2, 3))
        correlations, pairs = (
            a[:, order].swapaxes(0, 1) for a in (self._correlations, self._pairs)
        )
        prior = priors.means[which], priors.precisions[which], priors.is_free[which]
        return _Objective(correlations, pairs, *prior, pulls=0 * pairs)

    def _descended(
        self, samples: LinkSamples, objective: "_Objective", rounds: int
    ) -> tuple[LinkSamples, Reals, Reals]:
        """Return the samples after some steps, with their costs and precision matrices."""
        count, size = samples.values.shape
        damping, costs = np.ones((count, 1, 1)), np.zeros(0)
        for _ in range(rounds):
            expected, slopes = samples.linearised(self._chain)
            costs = costs if costs.size else objective.costs(samples, expected)
            weights, slopes = objective.pairs / (1 - expected**2), slopes.reshape(count, -1, size)
            scores = weights * (objective.correlations - expected) + objective.pulls
            gradients = (scores.reshape(count, 1, -1) @ slopes)[:, 0]
            gradients -= objective.prior_gradients(samples)
            information = slopes.swapaxes(1, 2) @ (weights.reshape(count, -1, 1) * slopes)
            damped = information + (1 + damping) * objective.precisions
            steps = np.asarray(np.linalg.solve(damped, gradients[..., np.newaxis]))
            tried = samples.moved(steps[..., 0])
            tried_costs = objective.costs(tried, self.expected(tried))
            is_better = tried_costs < costs
            samples = (samples + tried)[np.arange(count) + count * is_better]
            costs = np.minimum(costs, tried_costs)
            damping = np.where(is_better[:, None, None], damping / 3, 8 * damping + 4)
        return samples, costs, information + objective.precisions


@dataclass(frozen=True, eq=False)
class _Objective:
    """The counts and the priors, as each sample sees them."""

    correlations: Reals
    pairs: Reals
    means: Reals
    precisions: Reals
    is_free: NDArray[np.bool_]
    pulls: Reals  # the noise by which a random draw is shaken

    def prior_gradients(self, samples: LinkSamples) -> Reals:
        """Return the gradient of minus the log prior."""
        return np.asarray((self.precisions @ self._deviations(samples)[..., np.newaxis])[..., 0])

    def costs(self, samples: LinkSamples, expected: Reals) -> Reals:
        """Return minus the log posterior of each sample, but for a constant."""
        like, unlike = (self.pairs * (1 + sign * self.correlations) / 2 for sign in (1, -1))
        logs = like * np.log1p(expected) + unlike * np.log1p(-expected) + self.pulls * expected
        prior = (self.prior_gradients(samples) * self._deviations(samples)).sum(axis=1) / 2
        return np.asarray(prior - logs.sum(axis=(1, 2)))

    def _deviations(self, samples: LinkSamples) -> Reals:
        return np.where(self.is_free, 0, samples.values - self.means)
