"""The largest likelihood of the allowed states, by a primal-dual interior-point method.

Both kinds of data take one form: maximise Σ n·ln L + gains·y over a state x and, for each group,
a few device errors y. Each L is linear in x and y, and must stay positive; those with n = 0 are
the tolerance's limits. A barrier adds μ to every n, and μ·ln det for ρ and for ρ^Γ.
"""

import math
from dataclasses import dataclass

import numpy as np

from framefree.evidence.witness.certificate import Allowed, Certificate, Fit, packed
from framefree.evidence.witness.data import Data, Projections, Settings
from framefree.quantum.pauli import PRODUCTS, TRANSPOSE, Reals
from framefree.quantum.states import Density

_MOST_STEPS = 80
_TO_EDGE = 0.97
_TRACE = np.eye(16)[0]


@dataclass(frozen=True)
class Solution:
    certificate: Certificate
    fit: Fit
    state: Reals  # the likeliest allowed state
    log_likelihood: float  # the certificate's bound


@dataclass(frozen=True)
class _Problem:
    of_state: Reals  # (groups, forms, 16); a group's first forms are its outcomes' chances
    of_errors: Reals  # (forms, errors)
    counts: Reals  # (groups, forms)
    gains: Reals  # (groups, errors)
    errors: Reals  # a start, strictly inside the limits
    moves_trace: bool


def solve(data: Data, allowed: Allowed, precision: float = 1e-4) -> Solution:
    """Stops once the bound is within 0.01 of the truth, or `precision` of the misfit."""
    if isinstance(data, Projections):
        problem = _projections_problem(data, allowed)
    else:
        assert isinstance(data, Settings)
        problem = _settings_problem(data, allowed)
    point, saturated = _Point(problem, allowed.negativity), data.saturated()
    best: Solution | None = None
    for step in range(_MOST_STEPS):
        stuck = not point.advance()
        enough = 0.01 + 4 * data.rounding + precision * (saturated - point.log_likelihood(data))
        if stuck or point.gap < enough or step == _MOST_STEPS - 1:
            found = point.solution(data, allowed)
            best = found if best is None or found.log_likelihood < best.log_likelihood else best
            if stuck or best.log_likelihood - point.log_likelihood(data) < 2 * enough:
                break
    assert best is not None
    return best


def _settings_problem(data: Settings, allowed: Allowed) -> _Problem:
    groups, delta = len(data.counts), min(data.delta(allowed), 1.0)
    if delta < 1e-10:
        none = np.zeros((groups, 0))
        return _Problem(data.rows, np.zeros((4, 0)), data.counts, none, none, False)
    # The errors: three shifts of chance (the fourth balances them), and a cap on each rise.
    shifts = np.hstack([np.vstack([np.eye(3), -np.ones(3)]), np.zeros((4, 4))])
    caps = np.eye(7)[3:]
    of_errors = np.vstack([shifts, caps, caps - shifts, -caps.sum(axis=0)])
    of_state = np.zeros((groups, 13, 16))
    of_state[:, :4], of_state[:, 12] = data.rows, delta * _TRACE
    counts = np.hstack([data.counts, np.zeros((groups, 9))])
    start = np.tile(caps.sum(axis=0) * delta / 5, (groups, 1))
    return _Problem(of_state, of_errors, counts, np.zeros_like(start), start, False)


def _projections_problem(data: Projections, allowed: Allowed) -> _Problem:
    # With the trace free as the brightness, the multinomial's best is that of Poisson counts.
    delta, gain = max(allowed.axis_delta, 1e-9) * _TRACE, data.least_gain(allowed)
    limits = [np.broadcast_to(delta, data.rows.shape), (1 - gain) * data.rows + gain * delta]
    of_state = np.concatenate([data.rows, *limits], axis=1)
    counts = np.hstack([data.counts, np.zeros((len(data.counts), 2))])
    gains = -data.counts.sum() * data.exposures
    of_errors = np.array([[1.0], [-1.0], [1.0]])
    return _Problem(of_state, of_errors, counts, gains, np.zeros_like(gains), True)


class _Point:
    """The primal variables (state, errors) and the dual ones (prices, dual)."""

    def __init__(self, problem: _Problem, negativity: float) -> None:
        self.problem = problem
        # ρ and ρ^Γ + negativity, as the two blocks of one matrix.
        self.basis = np.zeros((16, 8, 8), dtype=np.complex128)
        self.basis[:, :4, :4] = PRODUCTS / 4
        self.basis[:, 4:, 4:] = PRODUCTS * TRANSPOSE[:, None, None] / 4
        self.basis[0, 4:, 4:] += negativity * np.eye(4)
        self.flat = self.basis.reshape(16, 64)
        self.state, self.errors = _TRACE.copy(), problem.errors
        self.forms = self._forms(self.state, self.errors)
        self.barriers = 8 + np.count_nonzero(problem.counts == 0)
        self.mu = float(problem.counts.sum()) / self.barriers / 4 + 1e-3
        self.prices = (problem.counts + self.mu) / self.forms
        self.dual: Density = np.asarray(self.mu * np.linalg.inv(self.basis[0]), np.complex128)
        # A projection's cost falls on its whole chance: the state's part too.
        self.state_gains = (
            problem.gains[:, :1].T @ problem.of_state[:, 0] if problem.moves_trace else 0
        )
        self.reach = 0.5

    @property
    def gap(self) -> float:
        return self.mu * int(self.barriers) if self.reach > 0.5 else math.inf

    def advance(self) -> bool:
        """One Newton step towards a lower μ. False once rounding has the upper hand."""
        shrink = max(0.1, (1 - self.reach) ** 0.5) if self.reach > 0.3 else 1.0
        try:
            self._step(shrink * self.mu)
        except np.linalg.LinAlgError:
            return False
        return True

    def _step(self, mu: float) -> None:
        problem = self.problem
        matrix = (self.state @ self.flat).reshape(8, 8)
        whiten = np.linalg.inv(np.linalg.cholesky(np.array([matrix, self.dual])))
        inverse = whiten[0].conj().T @ whiten[0]
        aims, stiffness = (problem.counts + mu) / self.forms, self.prices / self.forms

        stiff = (problem.of_state * stiffness[:, :, None]).reshape(-1, 16)
        of_state = problem.of_state.reshape(-1, 16)
        hessian = stiff.T @ of_state
        hessian += (self.flat.conj() @ (inverse @ self.basis @ self.dual).reshape(16, 64).T).real
        slope = aims.ravel() @ of_state + mu * (self.flat.conj() @ inverse.ravel()).real
        slope += np.ravel(self.state_gains)
        error_step = np.zeros((*self.errors.shape, 17))
        if self.errors.size:  # each group's errors are eliminated on their own
            bent = problem.of_errors.T * stiffness[:, None, :]
            pull = aims @ problem.of_errors + problem.gains
            coupling = np.concatenate([bent @ problem.of_state, pull[:, :, None]], axis=2)
            error_step = np.linalg.solve(bent @ problem.of_errors, coupling)
            carried = coupling.reshape(-1, 17)[:, :16].T @ error_step.reshape(-1, 17)
            hessian, slope = hessian - carried[:, :16], slope - carried[:, 16]
        free = slice(0 if problem.moves_trace else 1, 16)
        d_state = np.zeros(16)
        d_state[free] = np.linalg.solve(hessian[free, free], slope[free])
        d_errors = error_step[:, :, 16] - error_step[:, :, :16] @ d_state
        d_forms = self._forms(d_state, d_errors)
        d_prices = aims - self.prices - stiffness * d_forms
        d_matrix = (d_state @ self.flat).reshape(8, 8)
        turn = inverse @ d_matrix @ self.dual
        d_dual = mu * inverse - self.dual - (turn + turn.conj().T) / 2

        relative = whiten @ np.array([d_matrix, d_dual]) @ whiten.conj().transpose(0, 2, 1)
        falls = -np.linalg.eigvalsh(relative)[:, 0]
        primal = _TO_EDGE / max(_TO_EDGE, falls[0], -(d_forms / self.forms).min())
        dual = _TO_EDGE / max(_TO_EDGE, falls[1], -(d_prices / self.prices).min())
        self.state, self.errors = self.state + primal * d_state, self.errors + primal * d_errors
        self.forms = self.forms + primal * d_forms
        self.prices, self.dual = self.prices + dual * d_prices, self.dual + dual * d_dual
        self.reach = min(primal, dual)
        self.mu += self.reach * (mu - self.mu)

    def _forms(self, state: Reals, errors: Reals) -> Reals:
        return self.problem.of_state @ state + errors @ self.problem.of_errors.T

    def _chances(self, data: Data) -> Reals:
        return np.asarray(self.forms[:, : data.counts.shape[1]] / self.state[0])

    def log_likelihood(self, data: Data) -> float:
        chances = self._chances(data)
        if isinstance(data, Projections):
            chances = chances * data.exposures / np.sum(chances * data.exposures)
        return float(np.sum(data.counts * np.log(chances)))

    def solution(self, data: Data, allowed: Allowed) -> Solution:
        weights = self.prices[:, : data.counts.shape[1]]
        if isinstance(data, Projections):
            weights = weights / data.exposures
        weights = np.clip(np.nan_to_num(weights, nan=1.0), 1e-29, 1e29)  # any weights are safe
        certificate = Certificate(
            allowed=allowed, weights=packed(weights), root=_packed_root(self.dual[4:, 4:])
        )
        state = self.state / self.state[0]
        fit = Fit(allowed=allowed, state=packed(state), chances=packed(self._chances(data)))
        return Solution(certificate, fit, state, data.upper_bound(certificate))


def _packed_root(dual: Density) -> bytes:
    values, vectors = np.linalg.eigh(dual)
    return packed(np.ascontiguousarray(vectors * np.sqrt(np.maximum(values, 0))).view(np.float64))
