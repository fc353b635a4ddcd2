"""Makes proofs. Only a leader and `analyze` need it; everyone else just checks them."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from framefree_shared.errors import BadMessage
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.witness.certificate import (
    Allowed,
    Certificate,
    PairProof,
    StateFit,
    declared,
    packed,
)
from framefree_shared.evidence.witness.cover import FOR_A_MARGIN, QUICK, THOROUGH, Effort, cover
from framefree_shared.evidence.witness.data import BlockData, PairData
from framefree_shared.evidence.witness.solver import Optimum, search, solve
from framefree_shared.quantum.pauli import Reals, coordinates_of, matrix_of

_EVERY_STATE = 0.5
_MOST_SOLVES = 12
_INVERSION_ROUNDS = 8
_SEARCH_PRECISION = 5e-3
# A search over unknown ratios finds only a local best, so a proof may have to claim less.
_RETREATS = (0.92, 0.6)

_Change = Callable[[float], dict[str, float]]


@dataclass(frozen=True)
class Prover:
    """The maker of the proof for one pair of parties."""

    data: PairData
    parameters: TestParameters

    def prove(self, effort: Effort = THOROUGH) -> tuple[PairProof, Optimum]:
        """Return the proof of the verdict, and the separable source that fits the counts best."""
        allowed = declared(self.parameters)
        certificate, closest_separable = self._certify(allowed, effort)
        if not self._is_excluded_by(certificate):
            return PairProof(separable=certificate), closest_separable
        fit = self.first_fit(closest_separable.log_ratios)
        if not allowed.covers(fit.allowed):
            wider = fit.allowed.doubled(self.data.parties)
            certificate, closest_separable = self._certify(wider, effort)
        return PairProof(separable=certificate, fit=fit), closest_separable

    def likeliest(self, allowed: Allowed, log_ratios: Reals | None = None) -> Optimum:
        """Return an allowed source that fits nearly best; with unknown ratios, the best nearby."""
        return search(self.data, allowed, _SEARCH_PRECISION, log_ratios)

    def excludes(self, optimum: Optimum) -> bool:
        """Return whether this source fits the counts so badly that the test excludes it."""
        return optimum.log_likelihood <= self._level

    def with_margins(self, proof: PairProof, of_detectors: bool) -> PairProof:
        """Return the proof with further certificates, which show the verdict's margins.

        They say how much worse the devices, or how much more entangled the allowed states, could be
        with the counts still excluding them.
        """
        assert proof.separable is not None
        judged = proof.separable.allowed
        start: Optimum | None = None
        searches: list[tuple[_Change, float]] = []
        if proof.fit and self._is_excluded_by(proof.separable):
            mirrored = proof.fit.allowed.mirrored
            start = self.likeliest(judged.model_copy(update={"mirrored": mirrored}))
            searches.append((lambda x: {"axis_delta": judged.axis_delta + x}, 1.0))
            searches.append((lambda x: {"negativity": x}, _EVERY_STATE))
            if of_detectors and self._with_ratios is None:
                searches.append(
                    (lambda x: {"detector_ratio": judged.detector_ratio * (1 - x)}, 0.9)
                )
        elif judged.axis_delta > 0 and proof.fit is None:
            # Better devices might show it, unless then no state fits at all.
            ideal = judged.model_copy(update={"axis_delta": 0.0})
            start = self.likeliest(ideal)
            if self.excludes(start) and self.fit(ideal, start.log_ratios):
                searches.append((lambda x: {"axis_delta": x}, judged.axis_delta))
        further = (self._furthest(start, *each) for each in searches if start)
        return proof.model_copy(update={"further": tuple(filter(None, further))})

    def first_fit(self, log_ratios: Reals | None = None) -> StateFit:
        """Return a state that fits, with nearly the least axis error that lets one."""
        allowed = declared(self.parameters)
        if fit := self._inverted(allowed) or self.fit(allowed, log_ratios):
            return fit
        # With a delta of 1, white noise explains any counts.
        low, high = max(allowed.axis_delta, 1e-6), 1.0
        fit = StateFit(
            allowed=allowed.model_copy(update={"axis_delta": high}),
            state=packed(np.eye(16)[0]),
            chances=packed(self.data.observed()),
            log_ratios=packed(0 * self._with_ratios.ranges[0] if self._with_ratios else ()),
        )
        while high > 1.02 * low:
            middle = math.sqrt(low * high)
            if closer := self.fit(allowed.model_copy(update={"axis_delta": middle})):
                high, fit = middle, closer
            else:
                low = middle
        return fit

    def at_all_ratios(self, best: Optimum, retreats: Iterable[Allowed]) -> Certificate | None:
        """Return a certificate for an excluded source that holds whatever the detector ratios.

        If they are unknown, it is for the first of the ever smaller `retreats` that is excluded.
        """
        if self._with_ratios is None:
            return best.certificate
        for allowed in retreats:
            optimum = solve(self.data, allowed, _SEARCH_PRECISION, best.log_ratios)
            certificate, best = cover(self._with_ratios, optimum, self.needed_misfit, FOR_A_MARGIN)
            if self._is_excluded_by(certificate):
                return certificate
        return None

    @property
    def _with_ratios(self) -> BlockData | None:
        """The data, if their detector ratios are unknown."""
        return self.data if isinstance(self.data, BlockData) and self.data.ratios else None

    @property
    def _level(self) -> float:
        """The log likelihood at and below which the counts exclude a source."""
        return self.data.log_forecast - self.parameters.log_threshold

    @property
    def needed_misfit(self) -> float:
        """How far below the saturated log likelihood a source is excluded."""
        return self.data.saturated() + self.data.rounding - self._level + 1e-6

    def _is_excluded_by(self, certificate: Certificate) -> bool:
        return self.data.upper_bound(certificate) <= self._level

    def _certify(self, allowed: Allowed, effort: Effort) -> tuple[Certificate, Optimum]:
        """Return a certificate that holds at all unknown ratios, and the likeliest source."""
        if self._with_ratios is None:
            optimum = solve(self.data, allowed)
            return optimum.certificate, optimum
        optimum = self.likeliest(allowed)
        if self.excludes(optimum) or effort != QUICK:
            optimum = solve(self.data, allowed, log_ratios=optimum.log_ratios)
        return cover(self._with_ratios, optimum, self.needed_misfit, effort)

    def _furthest(self, start: Optimum, change: _Change, end: float) -> Certificate | None:
        """Return the certificate for nearly the largest x ≤ `end` whose change is excluded."""
        x, best = self._edge(start, change, end)
        allowed = start.certificate.allowed
        retreats = (allowed.model_copy(update=change(share * x)) for share in _RETREATS)
        return self.at_all_ratios(best, retreats)

    def _edge(self, start: Optimum, change: _Change, end: float) -> tuple[float, Optimum]:
        """Return nearly the largest x whose likeliest source is excluded, and that source."""
        # The misfit grows about as a square, so its root is nearly linear in x.
        saturated = self.data.saturated()
        goal = math.sqrt(max(saturated - self._level, 0))

        def excess(optimum: Optimum) -> float:
            return math.sqrt(max(saturated - optimum.log_likelihood, 0)) - goal

        best, low, high = start, 0.0, end
        last, last_excess = 0.0, excess(start)
        x = min(end / 2, 0.01)
        for _ in range(_MOST_SOLVES):
            allowed = start.certificate.allowed.model_copy(update=change(x))
            optimum = self.likeliest(allowed, best.log_ratios)
            if self.excludes(optimum):
                best, low = optimum, x
            else:
                high = x
            now = excess(optimum)
            # Where nothing misfits any more, the line through the last two points misleads.
            is_sloped = now > 0.2 - goal and now != last_excess
            estimate = x - now * (x - last) / (now - last_excess) if is_sloped else math.inf
            if min(high, estimate if low == x else high) - low <= 0.01 * low:
                break
            last, last_excess = (x, now) if is_sloped else (last, last_excess)
            x = 0.997 * estimate if low < 0.997 * estimate < high else (low + high) / 2
        return low, best

    def _inverted(self, allowed: Allowed) -> StateFit | None:
        """Return the state from linear inversion if it fits, which saves a search."""
        data = self.data
        if not isinstance(data, BlockData) or data.ratios or data.counts.shape[1] > 4:
            return None
        rows, seen = data.rows.reshape(-1, 16), data.observed().ravel()
        inverse, state = np.linalg.pinv(rows, rcond=1e-3), np.zeros(16)
        level = data.fit_level(self.parameters)
        # Each round restores what was measured, and then makes the matrix a state again.
        for _ in range(_INVERSION_ROUNDS):
            values, vectors = np.linalg.eigh(matrix_of(state + inverse @ (seen - rows @ state)))
            values = np.maximum(values, 1e-9)
            state = coordinates_of((vectors * values / values.sum()) @ vectors.conj().T)
            chances = data.rows @ state
            if data.log_likelihood(chances) > level + 0.01:
                wider = allowed.model_copy(update={"negativity": _EVERY_STATE})
                return StateFit(allowed=wider, state=packed(state), chances=packed(chances))
        return None

    def fit(self, allowed: Allowed, log_ratios: Reals | None = None) -> StateFit | None:
        """Return a state that fits with these devices. A mirrored frame is tried only second.

        The separable states are the same in either frame, so accepting one costs no alpha.
        """
        level, starts = self.data.fit_level(self.parameters), list[Reals | None]([None])
        if (data := self._with_ratios) and data.ratios:
            starts = [data.ratios.estimate(data.counts)]
            starts += [] if log_ratios is None else [log_ratios]
        for mirrored in (False, True):
            wider = allowed.model_copy(update={"negativity": _EVERY_STATE, "mirrored": mirrored})
            for start in starts:
                fit = search(self.data, wider, 0, start, good_enough=level + 0.01).fit
                try:
                    if self.data.lower_bound(fit) > level:
                        return fit
                except BadMessage:  # rounding has pushed the solver just out of bounds
                    continue
        return None
