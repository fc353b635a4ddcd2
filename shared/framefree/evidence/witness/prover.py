"""Makes proofs. Only a leader and `analyze` need it; everyone else just checks them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from framefree.errors import BadMessage
from framefree.evidence.standard import Standard
from framefree.evidence.witness.certificate import Allowed, Certificate, Fit, PairProof, packed
from framefree.evidence.witness.check import declared, doubled
from framefree.evidence.witness.data import Data
from framefree.evidence.witness.solver import Solution, solve
from framefree.quantum.pauli import Reals

_EVERY_STATE = 0.5
_MOST_SOLVES = 12


@dataclass(frozen=True)
class Prover:
    data: Data
    standard: Standard

    def prove(self) -> tuple[PairProof, Reals]:
        """The proof of the verdict, and the separable state that explains the counts best."""
        allowed = declared(self.standard)
        rival = solve(self.data, allowed)
        if not self._excludes(rival):
            return PairProof(separable=rival.certificate), rival.state
        fit = self._first_fit(allowed)
        if not allowed.covers(fit.allowed):
            rival = solve(self.data, doubled(fit.allowed, self.data.parties))
        return PairProof(separable=rival.certificate, fit=fit), rival.state

    def with_margins(self, proof: PairProof, of_detectors: bool) -> PairProof:
        """Adds certificates for how much worse the devices, or how much more entangled the
        rivals, could be with the counts still excluding them."""
        judged = proof.separable.allowed
        start = proof.separable
        searches: list[tuple[Callable[[float], dict[str, float]], float]] = []
        if self._margin(self.data.upper_bound(start)) >= 0:
            searches.append((lambda x: {"axis_delta": judged.axis_delta + x}, 1.0))
            searches.append((lambda x: {"negativity": x}, _EVERY_STATE))
            if of_detectors:
                searches.append(
                    (lambda x: {"detector_ratio": judged.detector_ratio * (1 - x)}, 0.9)
                )
        elif judged.axis_delta > 0 and proof.fit is None:
            # Better devices might show it, unless then no state fits at all.
            ideal = judged.model_copy(update={"axis_delta": 0.0})
            tight = solve(self.data, ideal)
            if self._excludes(tight) and self._fits(solve(self.data, _any_state(ideal))):
                start = tight.certificate
                searches.append((lambda x: {"axis_delta": x}, judged.axis_delta))
        further = tuple(self._furthest(start, *search) for search in searches)
        return proof.model_copy(update={"further": further})

    def _furthest(
        self, start: Certificate, change: Callable[[float], dict[str, float]], end: float
    ) -> Certificate:
        """The certificate for nearly the largest x in [0, end] whose change is still excluded."""
        # The misfit grows about as a square, so its root is nearly linear in x.
        saturated = self.data.saturated()
        goal = math.sqrt(max(saturated - self.data.log_forecast + self.standard.log_threshold, 0))

        def excess(bound: float) -> float:
            return math.sqrt(max(saturated - bound, 0)) - goal

        best, low, high = start, 0.0, end
        last, last_excess = 0.0, excess(self.data.upper_bound(start))
        x = min(end / 2, 0.01)
        for _ in range(_MOST_SOLVES):
            found = solve(self.data, start.allowed.model_copy(update=change(x)))
            if self._excludes(found):
                best, low = found.certificate, x
            else:
                high = x
            now = excess(found.log_likelihood)
            # Where nothing misfits any more, the line through the last two points misleads.
            is_sloped = now > 0.2 - goal and now != last_excess
            guess = x - now * (x - last) / (now - last_excess) if is_sloped else math.inf
            if min(high, guess if low == x else high) - low <= 0.01 * low:
                break
            last, last_excess = (x, now) if is_sloped else (last, last_excess)
            x = 0.997 * guess if low < 0.997 * guess < high else (low + high) / 2
        return best

    def _first_fit(self, allowed: Allowed) -> Fit:
        """A state that fits, with nearly the least axis error that lets one."""
        found = solve(self.data, _any_state(allowed), precision=0)
        if self._fits(found):
            return found.fit
        # With a delta of 1, white noise explains any counts.
        low, high = max(allowed.axis_delta, 1e-6), 1.0
        widest = allowed.model_copy(update={"axis_delta": high})
        fit = Fit(allowed=widest, state=packed(np.eye(16)[0]), chances=packed(self.data.observed()))
        while high > 1.02 * low:
            middle = math.sqrt(low * high)
            wider = allowed.model_copy(update={"axis_delta": middle})
            found = solve(self.data, _any_state(wider), precision=0)
            if self._fits(found):
                high, fit = middle, found.fit
            else:
                low = middle
        return fit

    def _margin(self, log_likelihood: float) -> float:
        return self.data.log_forecast - log_likelihood - self.standard.log_threshold

    def _excludes(self, solution: Solution) -> bool:
        return self._margin(solution.log_likelihood) >= 0

    def _fits(self, solution: Solution) -> bool:
        try:
            return self._margin(self.data.lower_bound(solution.fit)) < 0
        except BadMessage:  # rounding has pushed the solver just out of bounds
            return False


def _any_state(allowed: Allowed) -> Allowed:
    return allowed.model_copy(update={"negativity": _EVERY_STATE})
