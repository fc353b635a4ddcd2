"""Fits many guesses to the counts at once, by damped Fisher scoring."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from framefree_alice.alignment.link_model import Chain, Guesses
from framefree_alice.alignment.priors import Priors
from framefree_shared.quantum.pauli import Reals

_MODEL_ERROR = 0.03  # of one look's correlations; it keeps a long look from ruling a fit
_SHAKE_OF_FREE_ANGLES = 0.15


@dataclass(frozen=True, eq=False)
class Fit:
    """Guesses that have been fitted, with the log evidence and the precision matrix of each."""

    guesses: Guesses
    evidences: Reals
    precisions: Reals


class Fitter:
    """Fits guesses to one set of counts."""

    def __init__(self, priors: Priors, chain: Chain, like: Reals, pairs: Reals) -> None:
        """Take, for each drive and setting, the pairs with like outcomes and all pairs."""
        self._priors, self._chain = priors, chain
        self._correlations = (2 * like - pairs) / np.maximum(pairs, 1e-9)
        self._pairs = pairs / (1 + pairs * _MODEL_ERROR**2)

    def expected(self, guesses: Guesses) -> Reals:
        """Return the correlations that each guess expects, with the controller's party second."""
        return guesses.correlations(guesses.turns(self._chain))

    def fitted(self, guesses: Guesses, rounds: int) -> Fit:
        """Return the guesses after so many steps, with Laplace's estimate of their evidence."""
        guesses, costs, precisions = self._descended(guesses, self._problem(guesses), rounds)
        volumes = -np.linalg.slogdet(precisions)[1] / 2
        return Fit(guesses, self._priors.log_weights[guesses.priors] + volumes - costs, precisions)

    def drawn(self, modes: Guesses, rounds: int, rng: Generator) -> Guesses:
        """Return a random guess near each of these fits, as the counts allow.

        Each is a fit to counts and priors that were shaken by their own noise.
        """
        problem, expected = self._problem(modes), self.expected(modes)
        noise = self._priors.noise(modes.priors, rng)
        pulls = rng.normal(size=expected.shape) * np.sqrt(problem.pairs / (1 - expected**2))
        shaken = replace(problem, means=problem.means + noise, pulls=pulls)
        # An angle without a prior is shaken by where its fit starts.
        start = modes.moved(_SHAKE_OF_FREE_ANGLES * noise * problem.is_free)
        return self._descended(start, shaken, rounds)[0]

    def misfit_sigmas(self, guess: Guesses) -> float:
        """Return by how many standard deviations the counts scatter more than this guess allows."""
        problem, expected = self._problem(guess), self.expected(guess)
        squares = problem.pairs * (problem.correlations - expected) ** 2 / (1.05 - expected**2)
        count = np.count_nonzero(problem.pairs)
        return float((squares.sum() - count) / np.sqrt(2 * count))

    def _problem(self, guesses: Guesses) -> "_Problem":
        priors, which = self._priors, guesses.priors
        order = np.where(priors.is_at_first[which, np.newaxis], (0, 2, 1, 3), (0, 1, 2, 3))
        correlations, pairs = (
            a[:, order].swapaxes(0, 1) for a in (self._correlations, self._pairs)
        )
        own = priors.means[which], priors.precisions[which], priors.is_free[which]
        return _Problem(correlations, pairs, *own, pulls=0 * pairs)

    def _descended(
        self, guesses: Guesses, problem: "_Problem", rounds: int
    ) -> tuple[Guesses, Reals, Reals]:
        """Return the guesses after some steps, with their costs and precision matrices."""
        count, size = guesses.values.shape
        damping, costs = np.ones((count, 1, 1)), np.zeros(0)
        for _ in range(rounds):
            expected, slopes = guesses.linearised(self._chain)
            costs = costs if costs.size else problem.costs(guesses, expected)
            weights, slopes = problem.pairs / (1 - expected**2), slopes.reshape(count, -1, size)
            scores = weights * (problem.correlations - expected) + problem.pulls
            gradients = (scores.reshape(count, 1, -1) @ slopes)[:, 0] - problem.tensions(guesses)
            information = slopes.swapaxes(1, 2) @ (weights.reshape(count, -1, 1) * slopes)
            damped = information + (1 + damping) * problem.precisions
            steps = np.asarray(np.linalg.solve(damped, gradients[..., np.newaxis]))
            tried = guesses.moved(steps[..., 0])
            tried_costs = problem.costs(tried, self.expected(tried))
            is_better = tried_costs < costs
            guesses = (guesses + tried)[np.arange(count) + count * is_better]
            costs = np.minimum(costs, tried_costs)
            damping = np.where(is_better[:, None, None], damping / 3, 8 * damping + 4)
        return guesses, costs, information + problem.precisions


@dataclass(frozen=True, eq=False)
class _Problem:
    """The counts and the priors, as each guess sees them."""

    correlations: Reals
    pairs: Reals
    means: Reals
    precisions: Reals
    is_free: NDArray[np.bool_]
    pulls: Reals  # the noise by which a random draw is shaken

    def tensions(self, guesses: Guesses) -> Reals:
        """Return how hard the priors pull each value back."""
        return np.asarray((self.precisions @ self._deviations(guesses)[..., np.newaxis])[..., 0])

    def costs(self, guesses: Guesses, expected: Reals) -> Reals:
        """Return minus the log posterior of each guess, but for a constant."""
        like, unlike = (self.pairs * (1 + sign * self.correlations) / 2 for sign in (1, -1))
        logs = like * np.log1p(expected) + unlike * np.log1p(-expected) + self.pulls * expected
        prior = (self.tensions(guesses) * self._deviations(guesses)).sum(axis=1) / 2
        return np.asarray(prior - logs.sum(axis=(1, 2)))

    def _deviations(self, guesses: Guesses) -> Reals:
        return np.where(self.is_free, 0, guesses.values - self.means)
