"""A cloud of states that explain the counts so far: approximate samples of the posterior.

Each sample starts as a draw from the prior, and is then fitted to its own random reweighting of the
counts while being held near that draw. So the samples agree where the counts speak, and stay
spread out where they do not. Nothing here bears on the promise: bad samples only waste settings.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.ratios import RatioModel, detected
from framefree_shared.quantum.born import eigenbras
from framefree_shared.quantum.pauli import Reals
from framefree_shared.quantum.states import Density

_FLOOR = 1e-9
_RATIO_SPREAD = 0.35  # of the logarithm of an unknown detector ratio
_STEPS_TRIED = np.array([1.0, 0.4, 0.1])
# In this basis the real kets are exactly the maximally entangled ones.
_MAGIC = np.array([[1, 1j, 0, 0], [0, 0, 1j, 1], [0, 0, 1j, -1], [1, -1j, 0, 0]]) / np.sqrt(2)


@dataclass(frozen=True)
class PriorFamily:
    """A prior over ρ ∝ GG† + η²·1/d, in which the entries of G and η are normal."""

    share: float
    samples: int
    noise: float  # the spread of η
    imaginary: float = 1.0  # that of G's imaginary parts; near 0, it is maximally entangled


class SampleCloud:
    """A set of sampled states of the same rank, which are fitted all at once."""

    def __init__(
        self,
        families: Sequence[PriorFamily],
        parties: int,
        rank: int,
        rng: np.random.Generator,
        ratios: RatioModel | None = None,
    ) -> None:
        """Draw the samples from their families' priors.

        With `ratios`, each sample has its own unknown detector ratios as its last parameters.
        """
        self._ratios = ratios
        self._rng, self._rank, self._size = rng, rank, 2**parties
        self._basis = _MAGIC if parties == 2 else np.eye(self._size)
        self.families = families
        self.family = np.repeat(np.arange(len(families)), [f.samples for f in families])
        half = self._size * rank
        spreads = [[1.0] * half + [f.imaginary] * half + [f.noise] for f in families]
        self._of_state = 2 * half + 1  # how many of the parameters belong to the state
        owners = [ratios.detectors[party] for party in ratios.owners] if ratios else []
        spreads = [
            row + [_RATIO_SPREAD if owner.unknown else 0.0 for owner in owners] for row in spreads
        ]
        self._spreads = np.array(spreads)[self.family]
        self._design = np.zeros((0, len(owners)))
        # Parameters are in units of their prior spread.
        self._anchors = rng.normal(size=self._spreads.shape)
        self._points = self._anchors.copy()
        self._bras = np.zeros((0, self._size), dtype=np.complex128)
        self._counts = np.zeros(0)
        self._reweighted = np.zeros((len(self.family), 0))
        self.log_likelihoods = self.log_volumes = np.zeros(len(self.family))

    def add(self, block: Block, mirrored: bool = False) -> None:
        """Take in a block's counts. If `mirrored`, the second party's y points the other way."""
        first, (x, y, z), *others = block.axes
        axes = (first, (x, -y if mirrored else y, z), *others)
        counts = np.array(block.counts, dtype=np.float64)
        bras: list[NDArray[Any]] = [eigenbras(axis) for axis in axes]
        self._bras = np.vstack([self._bras, reduce(np.kron, bras) @ self._basis])
        self._counts = np.concatenate([self._counts, counts])
        if self._ratios:
            self._design = np.vstack([self._design, self._ratios.at(block.axes).design[0]])
        drawn = self._rng.gamma(counts, size=(len(self.family), len(counts)))
        self._reweighted = np.hstack([self._reweighted, drawn])

    def sound(self) -> NDArray[np.bool_]:
        """Return a mask of the samples that are not stuck far below the best of their family."""
        best = [self.log_likelihoods[self.family == i].max() for i in range(len(self.families))]
        scatter = math.sqrt(self._points.shape[1])
        return np.asarray(self.log_likelihoods > np.array(best)[self.family] - 6 - 2 * scatter)

    def restart_stuck(self) -> None:
        """Restart the samples that are stuck.

        About half begin afresh, in case all are wrong, and the others from a sound sample.
        """
        sound = self.sound()
        for sample in np.flatnonzero(~sound):
            fresh = self._rng.normal(size=self._points.shape[1])
            self._anchors[sample] = self._points[sample] = fresh
            if self._rng.random() < 0.5:
                kin = np.flatnonzero(sound & (self.family == self.family[sample]))
                self._points[sample] = self._points[self._rng.choice(kin)]

    def fit(self, steps: int) -> None:
        """Fit the samples by Fisher scoring, each taking the best of a few step lengths."""
        totals = np.repeat(self._counts.reshape(-1, self._size).sum(axis=1), self._size)
        everyone = np.arange(len(self.family))
        losses = self._losses(self._points)
        for _ in range(steps):
            chances, slopes = self._chances_and_slopes()
            ascent = ((self._reweighted / chances)[:, np.newaxis] @ slopes)[:, 0]
            ascent -= self._points - self._anchors
            # An outcome seen far more often than a sample expects bends its likelihood more.
            weights = np.maximum(totals, self._reweighted / chances / 2) / chances
            curvature = (slopes * weights[:, :, np.newaxis]).transpose(0, 2, 1) @ slopes
            curvature += np.eye(ascent.shape[1])
            step = np.linalg.solve(curvature, ascent[:, :, np.newaxis])[:, :, 0]
            step *= np.minimum(1, 2 / np.linalg.norm(step, axis=1, keepdims=True))
            trials = self._points + _STEPS_TRIED[:, np.newaxis, np.newaxis] * step
            tried = self._losses(trials)
            best = tried.argmin(axis=0)
            gains = losses - tried[best, everyone]
            self._points[gains > 0] = trials[best, everyone][gains > 0]
            losses = np.minimum(losses, tried[best, everyone])
            if np.count_nonzero(gains >= 0.3) < 0.2 * len(gains):
                break
        self.log_likelihoods = np.log(self._detected(self._points)) @ self._counts
        self.log_volumes = -np.linalg.slogdet(curvature)[1] / 2
        self.log_volumes -= np.sum((self._points - self._anchors) ** 2, axis=1) / 4

    def states(self) -> Density:
        """Return each sample's density matrix."""
        factors, noise, norm = self._parts(self._points)
        factors = self._basis @ factors
        white = np.eye(self._size) * (noise**2 / self._size)[:, None, None]
        return np.asarray(
            (factors @ factors.conj().transpose(0, 2, 1) + white) / norm[:, None, None]
        )

    def log_ratios(self, points: Reals | None = None) -> Reals:
        """Return the logarithms of each sample's unknown detector ratios."""
        points = self._points if points is None else points
        return np.asarray((points * self._spreads)[..., self._of_state :])

    def _parts(self, points: Reals) -> tuple[Density, Reals, Reals]:
        values = (points * self._spreads)[..., : self._of_state]
        half = self._size * self._rank
        factors = values[..., :half] + 1j * values[..., half:-1]
        shape = (*points.shape[:-1], self._size, self._rank)
        return factors.reshape(shape), values[..., -1], np.sum(values**2, axis=-1)

    def _amplitudes(self, factors: Density, bras: Density) -> Density:
        """Return the outcomes' amplitudes, with the outcomes on the last axis.

        It uses one large matrix product, which is far faster than many small ones.
        """
        columns = factors.swapaxes(-1, -2)
        return (columns.reshape(-1, self._size) @ bras.T).reshape(*columns.shape[:-1], -1)

    def _chances(self, points: Reals, bras: Density) -> Reals:
        factors, noise, norm = self._parts(points)
        amplitudes = self._amplitudes(factors, bras)
        squares = (amplitudes.real**2 + amplitudes.imag**2).sum(axis=-2)
        return np.asarray((squares + noise[..., None] ** 2 / self._size) / norm[..., None] + _FLOOR)

    def _detected(self, points: Reals) -> Reals:
        """Return the chances of all outcomes so far, among the pairs that are detected."""
        chances = self._chances(points, self._bras)
        if self._ratios is None:
            return chances
        shape = (*chances.shape[:-1], -1, 4)
        logs = self.log_ratios(points) @ self._design.T
        return detected(chances.reshape(shape), logs.reshape(shape)).reshape(chances.shape)

    def _losses(self, points: Reals) -> Reals:
        fit = np.sum(self._reweighted * np.log(self._detected(points)), axis=-1)
        return np.asarray(np.sum((points - self._anchors) ** 2, axis=-1) / 2 - fit)

    def _chances_and_slopes(self) -> tuple[Reals, Reals]:
        factors, noise, norm = self._parts(self._points)
        chances = self._chances(self._points, self._bras)
        amplitudes = self._amplitudes(factors, self._bras).transpose(0, 2, 1)
        turns = amplitudes.conj()[:, :, np.newaxis, :] * self._bras[:, :, np.newaxis]
        turns = turns.reshape(*chances.shape, -1)
        of_noise = np.broadcast_to(noise[:, None, None] / self._size, (*chances.shape, 1))
        slopes = np.concatenate([turns.real, -turns.imag, of_noise], axis=2)
        of_state = slice(self._of_state)
        slopes -= (
            chances[:, :, np.newaxis] * (self._points * self._spreads)[:, np.newaxis, of_state]
        )
        slopes *= (2 * self._spreads[:, of_state] / norm[:, np.newaxis])[:, np.newaxis]
        if self._ratios is None:
            return chances, slopes
        seen = self._detected(self._points)[:, :, np.newaxis]
        of_ratios = self._design * self._spreads[:, np.newaxis, self._of_state :]
        of_rates = seen * np.concatenate([slopes / chances[:, :, np.newaxis], of_ratios], axis=2)
        of_totals = of_rates.reshape(len(seen), -1, 4, of_rates.shape[2]).sum(axis=2)
        return seen[:, :, 0], of_rates - seen * np.repeat(of_totals, 4, axis=1)
