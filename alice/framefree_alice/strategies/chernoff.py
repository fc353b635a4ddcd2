"""Chernoff's rule: measure where the likely states and the best separable rival disagree most."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from framefree_alice.strategies.belief import Belief, Sources
from framefree_shared.evidence.devices import DeviceErrors
from framefree_shared.evidence.proofs import Brief
from framefree_shared.protocol.terms import Abilities
from framefree_shared.quantum.axes import Setting, unit
from framefree_shared.quantum.pauli import Reals

_GUESSES = 32
_FIRST_TRIALS = 96
_LATER_TRIALS = 32
_TURNS_RAD = (0.3, 0.1, 0.03)


class Disagreement:
    """Ranks settings by how well they tell the guesses from the likeliest separable source."""

    def __init__(self, belief: Belief, brief: Brief, devices: DeviceErrors) -> None:
        self._likely = likely = belief.sources(_GUESSES)
        if (ratios := brief.rival_log_ratios) is None:
            ratios = np.zeros_like(likely.log_ratios[0])
        self._rival = Sources(brief.rival[np.newaxis], ratios[np.newaxis], likely.ratios)
        self._angle_rad = devices.angle_rad
        self._rng = belief.rng

    def best_of(self, settings: Sequence[Setting]) -> Setting:
        return settings[int(np.argmax(self._gains(np.array(settings))))]

    def best_anywhere(self, benches: Sequence[Abilities]) -> Setting:
        """Return the best setting that the benches offer."""
        difference = (self._likely.states.mean(axis=0) - self._rival.states).reshape(4, 4)[1:, 1:]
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
        """The mean evidence that a pair brings at each setting, if the rival stays as it is."""
        likely = self._likely.chances(settings)
        rival = np.maximum(self._rival.chances(settings), 1e-4)
        if self._angle_rad:  # the rival may blame this much of the difference on the devices
            gaps = np.sqrt(likely) - np.sqrt(rival)
            distances = np.maximum(np.linalg.norm(gaps, axis=2, keepdims=True), self._angle_rad)
            rival = (np.sqrt(rival) + gaps * self._angle_rad / distances) ** 2
            rival /= rival.sum(axis=2, keepdims=True)
        return np.asarray((likely * np.log(likely / rival)).sum(axis=2).mean(axis=1))
