"""Chernoff's rule: measure where the likely states differ most from the closest separable state."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from framefree_alice.strategies.state_posterior import Sources, StatePosterior
from framefree_shared.evidence.devices import DeviceErrors
from framefree_shared.evidence.proofs import Solution
from framefree_shared.protocol.terms import Capabilities
from framefree_shared.quantum.axes import Setting, unit
from framefree_shared.quantum.pauli import Reals

_GUESSES = 32
_FIRST_TRIALS = 96
_LATER_TRIALS = 32
_TURNS_RAD = (0.3, 0.1, 0.03)


class Disagreement:
    """Ranks settings by how well they tell the guesses from the likeliest separable source."""

    def __init__(self, belief: StatePosterior, solution: Solution, devices: DeviceErrors) -> None:
        self._likely = likely = belief.sources(_GUESSES)
        state, log_ratios = np.eye(16)[0], np.zeros_like(likely.log_ratios[0])  # white noise
        if closest := solution.closest_separable:
            state, log_ratios = closest.state, closest.log_ratios
        self._closest_separable = Sources(state[np.newaxis], log_ratios[np.newaxis], likely.ratios)
        self._angle_rad = devices.angle_rad
        self._rng = belief.rng

    def best_of(self, settings: Sequence[Setting]) -> Setting:
        return settings[int(np.argmax(self._gains(np.array(settings))))]

    def best_anywhere(self, benches: Sequence[Capabilities]) -> Setting:
        """Return the best setting that the benches offer."""
        difference = (self._likely.states.mean(axis=0) - self._closest_separable.states).reshape(
            4, 4
        )[1:, 1:]
        left, _, right = np.linalg.svd(difference)
        trials = np.concatenate([np.stack([left.T, right], axis=1), self._random(_FIRST_TRIALS)])
        for turn_rad in (*_TURNS_RAD, 0.0):
            trials /= np.linalg.norm(trials, axis=2, keepdims=True)
            for party, bench in enumerate(benches):
                if (axes := bench.axes) is not None:
                    nearest = np.abs(trials[:, party] @ np.transpose(axes)).argmax(axis=1)
                    trials[:, party] = np.array(axes)[nearest]
            best = trials[np.argmax(self._gains(trials))]
            trials = np.concatenate([[best], best + turn_rad * self._random(_LATER_TRIALS)])
        if self._likely.ratios:
            # Pointing the opposite way exchanges the detectors, and so tells their ratio.
            signs = product(*((1,) if bench.passive else (1, -1) for bench in benches))
            trials = best * np.array(list(signs))[:, :, np.newaxis]
            best = trials[np.argmax(self._gains(trials))]
        return tuple(map(unit, best))

    def _random(self, count: int) -> Reals:
        return self._rng.normal(size=(count, 2, 3))

    def _gains(self, settings: Reals) -> Reals:
        """Return the mean evidence per pair at each setting.

        This assumes that the closest separable state stays as it is.
        """
        likely = self._likely.chances(settings)
        closest_separable = np.maximum(self._closest_separable.chances(settings), 1e-4)
        if self._angle_rad:  # device errors may explain this much of the difference
            gaps = np.sqrt(likely) - np.sqrt(closest_separable)
            distances = np.maximum(np.linalg.norm(gaps, axis=2, keepdims=True), self._angle_rad)
            closest_separable = (
                np.sqrt(closest_separable) + gaps * self._angle_rad / distances
            ) ** 2
            closest_separable /= closest_separable.sum(axis=2, keepdims=True)
        return np.asarray((likely * np.log(likely / closest_separable)).sum(axis=2).mean(axis=1))
