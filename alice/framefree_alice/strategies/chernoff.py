"""Chernoff's rule: measure where the likely states and the best separable rival disagree most."""

from collections.abc import Sequence

import numpy as np

from framefree.quantum.axes import Setting, unit
from framefree.quantum.pauli import Reals, coordinates_of, outcome_rows
from framefree_alice.strategies.belief import Belief

_GUESSES = 32
_FIRST_TRIALS = 96
_LATER_TRIALS = 32
_TURNS_RAD = (0.3, 0.1, 0.03)


class Disagreement:
    def __init__(self, belief: Belief, rival: Reals, delta: float) -> None:
        self._states = coordinates_of(belief.typical(_GUESSES))
        self._rival = rival
        self._delta = delta
        self._rng = belief.rng

    def best_of(self, settings: Sequence[Setting]) -> Setting:
        return settings[int(np.argmax(self._gains(np.array(settings))))]

    def best_anywhere(self, offers: Sequence[Sequence[Sequence[float]] | None]) -> Setting:
        """`offers` holds each party's axes, or None for one that can turn anywhere."""
        difference = (self._states.mean(axis=0) - self._rival).reshape(4, 4)[1:, 1:]
        left, _, right = np.linalg.svd(difference)
        trials = np.concatenate([np.stack([left.T, right], axis=1), self._random(_FIRST_TRIALS)])
        for turn_rad in (*_TURNS_RAD, 0.0):
            trials /= np.linalg.norm(trials, axis=2, keepdims=True)
            for party, axes in enumerate(offers):
                if axes is not None:
                    nearest = np.abs(trials[:, party] @ np.transpose(axes)).argmax(axis=1)
                    trials[:, party] = np.array(axes)[nearest]
            best = trials[np.argmax(self._gains(trials))]
            trials = np.concatenate([[best], best + turn_rad * self._random(_LATER_TRIALS)])
        return tuple(map(unit, best))

    def _random(self, count: int) -> Reals:
        return self._rng.normal(size=(count, 2, 3))

    def _gains(self, settings: Reals) -> Reals:
        """The mean evidence that a pair brings at each setting, if the rival stays as it is."""
        rows = outcome_rows(settings).reshape(-1, 16)
        likely = np.maximum(rows @ self._states.T, 1e-9).reshape(len(settings), 4, -1)
        rival = np.maximum(rows @ self._rival, 1e-4).reshape(len(settings), 4, 1)
        if self._delta:  # the rival may blame this much of the difference on the devices
            distance = np.abs(likely - rival).sum(axis=1, keepdims=True) / 2
            rival = rival + (likely - rival) * self._delta / np.maximum(distance, self._delta)
        return np.asarray((likely * np.log(likely / rival)).sum(axis=1).mean(axis=1))
