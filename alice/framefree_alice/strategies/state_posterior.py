"""The leader's posterior over states: clouds of samples, weighed against each other."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from framefree_alice.strategies.state_samples import PriorFamily, SampleCloud
from framefree_shared.evidence.counts import Block, usable
from framefree_shared.evidence.forecast import MAX_WEIGHT
from framefree_shared.evidence.ratios import RatioModel, detected
from framefree_shared.evidence.witness.certificate import packed
from framefree_shared.quantum.axes import Setting
from framefree_shared.quantum.pauli import TRANSPOSE, Reals, coordinates_of, outcome_rows
from framefree_shared.quantum.states import Density

# Most sources aim at a Bell state or another pure one, and add some white noise.
_NEARLY_PURE = (
    PriorFamily(share=0.2, samples=24, noise=0.15, imaginary=0.03),
    PriorFamily(share=0.2, samples=24, noise=1.5, imaginary=0.03),
    PriorFamily(share=0.25, samples=32, noise=0.15),
    PriorFamily(share=0.15, samples=16, noise=2.0),
)
_MIXED = (PriorFamily(share=0.2, samples=16, noise=0.1),)
# Beyond what noise explains, a misfit of this much makes it worth trying a mirrored frame.
_SUSPICIOUS_MISFIT = 8.0
_MIRROR_ODDS = 5.0  # in log likelihood, against a mirrored frame


class Sources(NamedTuple):
    """A set of two-party sources, each a state together with its detector ratios."""

    states: Reals  # Pauli coordinates, as the benches' own frames show them
    log_ratios: Reals
    ratios: RatioModel | None

    def chances(self, settings: ArrayLike) -> Reals:
        """Return the outcomes' chances among detected pairs, as (settings, sources, outcomes)."""
        chances = np.maximum(outcome_rows(settings) @ self.states.T, 1e-12).swapaxes(1, 2)
        if self.ratios is None:
            return chances
        logs = self.ratios.at(settings).design @ self.log_ratios.T
        return detected(chances, logs.swapaxes(1, 2))


class StatePosterior:
    """The posterior over states, as weighted samples. For two parties it notices a mirror too."""

    def __init__(self, parties: int, ratios: RatioModel | None = None) -> None:
        # A fixed seed, so that the same counts always lead to the same settings.
        self.rng = np.random.default_rng(0)
        self.mirrored = False
        self._parties, self._ratios = parties, ratios
        self._clouds = self._new_clouds()
        self._blocks: list[Block] = []
        self._pairs_when_mirror_tried = 0.0
        self._seen: dict[Setting, Reals] = {}
        self._weigh()

    def learn(self, blocks: Iterable[Block]) -> None:
        """Refit the samples with these blocks added. Empty and filtered blocks are ignored."""
        used = usable(blocks)
        for block in used:
            self._seen[block.axes] = np.add(self._seen.get(block.axes, 0.0), block.counts)
        self._blocks += used
        if used:
            self._fit(self._clouds, used, self.mirrored)
            if self._parties == 2:
                self._try_mirror()
        self._weigh()

    def typical(self, count: int) -> Density:
        """Return `count` sampled states, in which each occurs in proportion to its weight."""
        return self._states[self._typical_numbers(count)]

    def sources(self, count: int) -> Sources:
        """Return the typical samples with their detector ratios. It is for two parties only."""
        return self._sources(self._typical_numbers(count))

    def forecast(self, axes: Setting) -> bytes:
        """Return the packed forecast of a block along these axes. It is for two parties only.

        The forecast mixes Dirichlet distributions, centred on the samples and as wide as the gaps
        between them.
        """
        (chances,) = self._sources(slice(None)).chances(axes)
        default = 0.5 + self._seen.get(axes, np.zeros(4))  # in case every sample is wrong
        rows = [np.array([[0.03, *default]])]
        for family in np.unique(self._families):
            members = (self._families == family) & (self._weights > 1e-4)
            centres = chances[members]
            if len(centres) < 3:
                continue
            gaps = np.sort(((centres[:, np.newaxis] - centres) ** 2).sum(axis=2), axis=1)
            variance = gaps[:, 2] / 2 + 1e-9
            certainty = (1.001 - (centres**2).sum(axis=1)) / variance
            for share, widening in ((0.85, 1), (0.15, 8)):
                weights = centres * certainty[:, np.newaxis] / widening + 0.3
                rows.append(np.c_[share * self._weights[members], weights])
        return packed(np.minimum(np.vstack(rows), MAX_WEIGHT))

    def _typical_numbers(self, count: int) -> NDArray[np.intp]:
        return np.searchsorted(np.cumsum(self._weights), (np.arange(count) + 0.5) / count)

    def _sources(self, which: NDArray[np.intp] | slice) -> Sources:
        states = coordinates_of(self._states[which]) * (TRANSPOSE if self.mirrored else 1.0)
        log_ratios = np.concatenate([cloud.log_ratios() for cloud in self._clouds])[which]
        return Sources(states, log_ratios, self._ratios)

    def _new_clouds(self) -> list[SampleCloud]:
        parties, ranked = self._parties, [(_NEARLY_PURE, 1), (_MIXED, 4)]
        if parties > 2:
            samples, noise = 24 if parties < 6 else 12, 2 ** (parties / 2 - 2)
            return [SampleCloud([PriorFamily(1.0, samples, noise)], parties, 1, self.rng)]
        return [SampleCloud(families, 2, rank, self.rng, self._ratios) for families, rank in ranked]

    def _fit(self, clouds: list[SampleCloud], blocks: list[Block], mirrored: bool) -> None:
        for cloud in clouds:
            cloud.restart_stuck()
            for block in blocks:
                cloud.add(block, mirrored)
            cloud.fit(10 if self._parties == 2 else 30)

    def _try_mirror(self) -> None:
        """Change the handedness if no sample fits, and samples of the other one do far better."""
        counts = np.array([block.counts for block in self._blocks], dtype=np.float64)
        shares = np.maximum(counts / counts.sum(axis=1, keepdims=True), 1e-300)
        # By chance, each of a block's three free shares adds about a half to the misfit.
        expected = np.sum(counts * np.log(shares)) - 1.5 * len(counts)
        best = _best_log_likelihood(self._clouds)
        is_due = len(counts) > 2 and counts.sum() > 1.3 * self._pairs_when_mirror_tried
        if is_due and best < expected - _SUSPICIOUS_MISFIT:
            self._pairs_when_mirror_tried, others = counts.sum(), self._new_clouds()
            for blocks in (self._blocks, []):
                self._fit(others, blocks, not self.mirrored)
            # A mirror explains most of a misfit that it causes; mere luck in the fit does not.
            if _best_log_likelihood(others) > max(best + _MIRROR_ODDS, (best + expected) / 2):
                self._clouds, self.mirrored = others, not self.mirrored

    def _weigh(self) -> None:
        logs: list[float] = []
        families: list[int] = []
        for cloud in self._clouds:
            sound = cloud.sound()
            for index, family in enumerate(cloud.families):
                members = cloud.family == index
                # Laplace's approximation of how well the whole family predicted the counts.
                merit = cloud.log_likelihoods[members].max() + np.log(family.share / family.samples)
                merit += np.median(cloud.log_volumes[members & sound])
                logs += np.where(sound[members], merit, -np.inf).tolist()
                families += [len(families)] * family.samples
        self._states = np.concatenate([cloud.states() for cloud in self._clouds])
        self._families = np.array(families)
        weights = np.exp(np.subtract(logs, max(logs)))
        self._weights = weights / weights.sum()


def _best_log_likelihood(clouds: list[SampleCloud]) -> float:
    return max(float(cloud.log_likelihoods.max()) for cloud in clouds)
