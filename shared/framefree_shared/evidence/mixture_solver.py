"""Finds the likeliest mixture and the likeliest state of three parties, by a barrier method.

The variables are the Pauli coordinates of each part of the mixture, and each block's real
probabilities. The latter are eliminated block by block from each Newton step.
"""

from collections.abc import Iterator

import numpy as np

from framefree_shared.evidence.criteria.mixtures import TRANSPOSES, Mixtures
from framefree_shared.evidence.numerics import (
    climbed,
    log_det,
    log_det_slopes,
    matrix_root,
    pauli_basis,
)
from framefree_shared.evidence.witness.certificate import MixtureProof, packed
from framefree_shared.quantum.pauli import Reals

_SHRINK, _LAST_BARRIER = 4, 0.02


def mixture_proof(test: Mixtures) -> MixtureProof | None:
    """Return a proof that the counts exclude every mixture, or None if there is none."""
    for mixture in _Problem(test, has_cuts=True).path():
        if test.log_likelihood(mixture.chances) > test.level:
            return None
        if test.upper_bound(*(witness := mixture.witness())) <= test.level:
            break
    else:
        return None
    for whole in _Problem(test, has_cuts=False).path():
        if test.log_likelihood(whole.chances) > test.level:
            weights, prices, roots = map(packed, witness)
            state, chances = packed(whole.parts[0]), packed(whole.chances)
            return MixtureProof(
                weights=weights, prices=prices, roots=roots, state=state, chances=chances
            )
    return None


class _Problem:
    """The largest likelihood of the mixtures or, without cuts, of all states."""

    def __init__(self, test: Mixtures, has_cuts: bool) -> None:
        self._test, basis = test, pauli_basis(3)
        # For each part, the bases of the matrices that must stay positive.
        cut_cones = [[basis, basis * signs[:, None, None]] for signs in TRANSPOSES]
        self._cones = cut_cones if has_cuts else [[basis]]
        self._barrier, start = float(test.counts.sum()) / 100, (1 + test.least_overlap) / 2
        parts = np.tile(np.eye(64)[0], len(self._cones)) * start / len(self._cones)
        self._point = np.r_[parts, np.full(test.counts.size, start / 8)]

    @property
    def parts(self) -> Reals:
        return self._split(self._point)[0]

    @property
    def chances(self) -> Reals:
        return self._split(self._point)[1]

    def path(self) -> Iterator["_Problem"]:
        """Yield itself at ever smaller barriers."""
        while self._barrier > max(_LAST_BARRIER, 1e-10 * self._test.counts.sum()):
            self._barrier /= _SHRINK
            self._point = climbed(self._point, self._height, self._step, 1e-4 * self._barrier)
            yield self

    def witness(self) -> tuple[Reals, Reals, Reals]:
        """Return the weights, prices and roots of a certificate, from the barrier's multipliers."""
        barrier, (parts, chances) = self._barrier, self._split(self._point)
        weights = (self._test.counts + barrier) / chances
        ideal, overlaps, _ = self._slacks(parts, chances)
        multipliers = barrier / overlaps / 2
        tops = (chances * weights).sum(axis=1) + multipliers * np.sqrt(ideal * chances).sum(axis=1)
        tops /= chances.sum(axis=1)
        weights = np.maximum(tops[:, None] - multipliers[:, None] * np.sqrt(ideal / chances), 1e-9)
        inverses = [
            np.linalg.inv(np.tensordot(x, cones[1], 1))
            for x, cones in zip(parts, self._cones, strict=True)
        ]
        roots = matrix_root(barrier * np.array(inverses))
        tops = np.maximum(tops, weights.max(axis=1) * (1 + 1e-8))
        return weights, np.c_[tops, multipliers], roots.view(np.float64)

    def _split(self, point: Reals) -> tuple[Reals, Reals]:
        size = 64 * len(self._cones)
        return point[:size].reshape(-1, 64), point[size:].reshape(-1, 8)

    def _slacks(self, parts: Reals, chances: Reals) -> tuple[Reals, Reals, Reals]:
        """Return the ideal probabilities, and each block's room in its overlap and in its sum."""
        ideal = self._test.rows @ parts.sum(axis=0)
        overlaps = np.sqrt(np.abs(ideal * chances)).sum(axis=1) - self._test.least_overlap
        return ideal, overlaps, 1 - chances.sum(axis=1)

    def _height(self, point: Reals) -> float:
        parts, chances = self._split(point)
        _, overlaps, sums = self._slacks(parts, chances)
        rooms = np.r_[chances.ravel(), overlaps, sums, 1 - parts[:, 0].sum()]
        if rooms.min() <= 0:
            return -np.inf
        volume = sum(
            log_det(x, basis)
            for x, cones in zip(parts, self._cones, strict=True)
            for basis in cones
        )
        likelihood = np.sum(self._test.counts * np.log(chances))
        return float(likelihood + self._barrier * (volume + np.log(rooms).sum()))

    def _step(self, point: Reals) -> tuple[Reals, float]:
        (parts, chances), rows = self._split(point), self._test.rows
        ideal, overlaps, sums = self._slacks(parts, chances)
        overlaps, sums, eye = overlaps[:, None], sums[:, None], np.eye(8)
        # All is in units of the barrier. p is for the ideal probabilities, and q for the real ones.
        counts, root = self._test.counts / self._barrier + 1, np.sqrt(ideal * chances) / overlaps
        up_p, up_q = root / ideal / 2, root / chances / 2
        pp = _outer(up_p, up_p) + eye * (up_p / ideal / 2)[:, None]
        qp = _outer(up_q, up_p) - eye * (up_p / chances / 2)[:, None]
        qq = _outer(up_q, up_q) + eye * ((counts / chances + up_q / 2) / chances)[:, None]
        qq += 1 / sums[..., None] ** 2
        up_q = up_q + counts / chances - 1 / sums
        solved = np.linalg.solve(qq, np.concatenate([qp, up_q[..., None]], axis=2))
        carried = qp.swapaxes(1, 2) @ solved
        shared = rows.reshape(-1, 64).T @ ((pp - carried[..., :8]) @ rows).reshape(-1, 64)
        room = 1 - parts[:, 0].sum()
        shared[0, 0] += 1 / room**2
        gradient = np.tile(np.tensordot(up_p, rows, 2) - np.eye(64)[0] / room, len(parts))
        hessian = np.tile(shared, (len(parts), len(parts)))
        for number, (x, cones) in enumerate(zip(parts, self._cones, strict=True)):
            part = slice(64 * number, 64 * number + 64)
            for slopes, bends in (log_det_slopes(x, basis) for basis in cones):
                gradient[part] += slopes
                hessian[part, part] += bends
        step = np.linalg.solve(
            hessian, gradient - np.tile(np.tensordot(carried[..., 8], rows, 2), len(parts))
        )
        moved = rows @ step.reshape(-1, 64).sum(axis=0)
        step_q = solved[..., 8] - (solved[..., :8] @ moved[..., None])[..., 0]
        slope = float(gradient @ step + np.sum(up_q * step_q))
        return np.r_[step, step_q.ravel()], self._barrier * slope


def _outer(a: Reals, b: Reals) -> Reals:
    return a[:, :, np.newaxis] * b[:, np.newaxis]
