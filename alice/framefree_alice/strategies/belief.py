"""What Alice believes about the state: clouds of guesses, weighed against each other."""

from collections.abc import Iterable

import numpy as np

from framefree.evidence.counts import Block
from framefree.evidence.forecast import MAX_WEIGHT
from framefree.evidence.witness.certificate import packed
from framefree.quantum.axes import Setting
from framefree.quantum.pauli import Reals, coordinates_of, outcome_rows
from framefree.quantum.states import Density
from framefree_alice.strategies.guesses import Cloud, Family

# Most sources aim at a Bell state or another pure one, and add some white noise.
_NEARLY_PURE = (
    Family(share=0.2, guesses=24, noise=0.15, imaginary=0.03),
    Family(share=0.2, guesses=24, noise=1.5, imaginary=0.03),
    Family(share=0.25, guesses=32, noise=0.15),
    Family(share=0.15, guesses=16, noise=2.0),
)
_MIXED = (Family(share=0.2, guesses=16, noise=0.1),)


class Belief:
    def __init__(self, parties: int) -> None:
        # A fixed seed, so that the same counts always lead to the same settings.
        self.rng = np.random.default_rng(0)
        if parties == 2:
            self._clouds = [Cloud(_NEARLY_PURE, 2, 1, self.rng), Cloud(_MIXED, 2, 4, self.rng)]
        else:
            family = Family(
                share=1.0, guesses=24 if parties < 6 else 12, noise=2 ** (parties / 2 - 2)
            )
            self._clouds = [Cloud([family], parties, 1, self.rng)]
        self._fit_steps = 10 if parties == 2 else 30
        self._seen: dict[Setting, Reals] = {}
        self._weigh()

    def learn(self, blocks: Iterable[Block]) -> None:
        used = [block for block in blocks if block.pairs and not block.filtered]
        for block in used:
            self._seen[block.axes] = np.add(self._seen.get(block.axes, 0.0), block.counts)
        for cloud in self._clouds if used else ():
            cloud.restart_stuck()
            for block in used:
                cloud.add(block)
            cloud.fit(self._fit_steps)
        self._weigh()

    def typical(self, count: int) -> Density:
        """This many guesses, each as often as its weight says."""
        marks = (np.arange(count) + 0.5) / count
        return self._states[np.searchsorted(np.cumsum(self._weights), marks)]

    def forecast(self, axes: Setting) -> bytes:
        """For two parties: a Dirichlet about each guess, as wide as the gaps between guesses."""
        chances = np.maximum(coordinates_of(self._states) @ outcome_rows(axes)[0].T, 0)
        default = 0.5 + self._seen.get(axes, np.zeros(4))  # in case every guess is wrong
        rows = [np.array([[0.03, *default]])]
        for family in np.unique(self._families):
            members = (self._families == family) & (self._weights > 1e-4)
            own = chances[members]
            if len(own) < 3:
                continue
            gaps = np.sort(((own[:, np.newaxis] - own) ** 2).sum(axis=2), axis=1)
            variance = gaps[:, 2] / 2 + 1e-9
            certainty = (1.001 - (own**2).sum(axis=1)) / variance
            for share, widening in ((0.85, 1), (0.15, 8)):
                weights = own * certainty[:, np.newaxis] / widening + 0.3
                rows.append(np.c_[share * self._weights[members], weights])
        return packed(np.minimum(np.vstack(rows), MAX_WEIGHT))

    def _weigh(self) -> None:
        logs: list[float] = []
        families: list[int] = []
        for cloud in self._clouds:
            sound = cloud.sound()
            for index, family in enumerate(cloud.families):
                members = cloud.family == index
                # Laplace's approximation of how well the whole family predicted the counts.
                merit = cloud.log_likelihoods[members].max() + np.log(family.share / family.guesses)
                merit += np.median(cloud.log_volumes[members & sound])
                logs += np.where(sound[members], merit, -np.inf).tolist()
                families += [len(families)] * family.guesses
        self._states = np.concatenate([cloud.states() for cloud in self._clouds])
        self._families = np.array(families)
        weights = np.exp(np.subtract(logs, max(logs)))
        self._weights = weights / weights.sum()
