"""The largest likelihood of the allowed states, by a primal-dual interior-point method.

A barrier adds μ to every count of the problem, and μ·ln det for ρ and for ρ^Γ. The limits of the
devices' errors are not linear, so each has a slack variable that Newton's steps bring into line.

Unknown detector ratios make the problem non-convex. `solve` then takes given ratios, and the
concave bound on the likelihood that certificates use. `search` lets the ratios move, with the exact
likelihood, and finds a local maximum.
"""

import math
from dataclasses import dataclass

import numpy as np

from framefree_shared.evidence.numerics import matrix_root
from framefree_shared.evidence.ratios import detected
from framefree_shared.evidence.witness.certificate import Allowed, Certificate, StateFit, packed
from framefree_shared.evidence.witness.data import BlockData, PairData, ProjectionData
from framefree_shared.evidence.witness.majorant import majorant
from framefree_shared.evidence.witness.problem import TRACE, problem_of
from framefree_shared.quantum.pauli import PRODUCTS, TRANSPOSE, Reals, coordinates_of, matrix_of
from framefree_shared.quantum.states import Density

_MOST_STEPS = 80
_MOST_SEARCH_STEPS = 36  # by then a search only creeps along a flat valley
_TO_EDGE = 0.97
_LONGEST_RATIO_STEP = 0.3

# ρ and ρ^Γ, as the two blocks of one matrix, for each Pauli coordinate.
_BLOCKS = np.zeros((16, 8, 8), dtype=np.complex128)
_BLOCKS[:, :4, :4] = PRODUCTS / 4
_BLOCKS[:, 4:, 4:] = PRODUCTS * TRANSPOSE[:, None, None] / 4


@dataclass(frozen=True)
class Optimum:
    """The likeliest allowed source, and a witness that no other is likelier at its ratios."""

    certificate: Certificate
    fit: StateFit
    state: Reals
    log_ratios: Reals  # empty unless the detector ratios are unknown
    log_likelihood: float  # the witness's bound; after a `search` over ratios, the source's own


def solve(
    data: PairData, allowed: Allowed, precision: float = 1e-4, log_ratios: Reals | None = None
) -> Optimum:
    """Return the likeliest allowed source, with its certificate. Unknown ratios stay as given.

    It stops once the bound is within 0.01 of the truth, or `precision` of the misfit.
    """
    return _converge(_Point(data, allowed, log_ratios, moves_ratios=False), precision, math.inf)


def search(
    data: PairData,
    allowed: Allowed,
    precision: float = 1e-4,
    log_ratios: Reals | None = None,
    good_enough: float = math.inf,
) -> Optimum:
    """Solve as `solve` does, but fit any unknown ratios too, starting from `log_ratios`.

    A caller who needs only a fit can give the log likelihood that is `good_enough`.
    """
    return _converge(_Point(data, allowed, log_ratios, moves_ratios=True), precision, good_enough)


def _converge(point: "_Point", precision: float, good_enough: float) -> Optimum:
    saturated, rounding = point.data.saturated(), point.data.rounding
    best: Optimum | None = None
    most = _MOST_SEARCH_STEPS if point.free_ratios else _MOST_STEPS
    for step in range(1, most + 1):
        is_last, reached = not point.advance() or step == most, point.log_likelihood()
        if reached > good_enough and point.log_likelihood(point.feasible_chances()) > good_enough:
            return point.optimum()
        enough = 0.01 + 4 * rounding + precision * max(saturated - reached, 0)
        if is_last or point.gap < enough:
            optimum = point.optimum()
            best = optimum if best is None or optimum.log_likelihood < best.log_likelihood else best
            # With unknown ratios, the bound may rightly lie well above the exact likelihood.
            aim = reached if point.unequal else best.log_likelihood
            if is_last or aim - point.log_likelihood(point.feasible_chances()) < 2 * enough:
                return optimum if point.free_ratios else best
    raise AssertionError("the last step returns")


class _Point:
    """The primal variables (state, log ratios, errors) and the dual ones (prices, dual)."""

    def __init__(
        self, data: PairData, allowed: Allowed, log_ratios: Reals | None, moves_ratios: bool
    ) -> None:
        self.data, self.allowed = data, allowed
        self.problem = problem = problem_of(data, allowed)
        self.basis = _BLOCKS.copy()
        self.basis[0, 4:, 4:] += allowed.negativity * np.eye(4)
        self.state, self.errors = TRACE.copy(), problem.errors
        if allowed.overlap:
            row = allowed.overlap.row
            self.basis[:, 4:, 4:], self.state = row[:, None, None] * np.eye(4), _inside(row)
        self.flat = self.basis.reshape(16, 64)
        self.conjugate = self.flat.conj()

        self.unequal = data if isinstance(data, BlockData) and data.ratios else None
        self.ranges = self.unequal.ranges if self.unequal else np.zeros((2, 0))
        self.log_ratios = 0 * self.ranges[0] if log_ratios is None else log_ratios
        self.free_ratios = len(self.log_ratios) if moves_ratios else 0
        if self.free_ratios:
            self.log_ratios = np.clip(self.log_ratios, *(0.9 * self.ranges))

        self.linearised = self._linearise()
        self.forms = self.linearised[0]
        self.barriers = 8 + np.count_nonzero(problem.counts == 0) + 2 * self.free_ratios
        self.mu = float(problem.counts.sum()) / self.barriers / 4 + 1e-3
        self.prices = (problem.counts + self.mu) / self.forms
        self.edge_prices = self.mu / self._edges()
        start = (self.state @ self.flat).reshape(8, 8)
        self.dual: Density = np.asarray(self.mu * np.linalg.inv(start), np.complex128)
        self.reach = 0.5
        self.ratio_gain = 0.0  # what the last step expected from moving the ratios

    @property
    def gap(self) -> float:
        """An estimate of how far the log likelihood is from its maximum."""
        return self.mu * int(self.barriers) + self.ratio_gain if self.reach > 0.5 else math.inf

    def advance(self) -> bool:
        """Take one Newton step towards a lower μ. Return False if rounding prevents it."""
        shrink = max(0.1, (1 - self.reach) ** 0.5) if self.reach > 0.3 else 1.0
        try:
            with np.errstate(divide="raise", invalid="raise"):
                self._step(shrink * self.mu)
        except (np.linalg.LinAlgError, FloatingPointError):
            return False
        return True

    def _edges(self) -> Reals:
        """Return how far each free ratio is from the two ends of its range."""
        return np.abs(self.ranges - self.log_ratios)[:, : self.free_ratios]

    def _linearise(self) -> tuple[Reals, Reals, Reals]:
        """Return the forms, their slopes along the state, and the roots of the limits' bends."""
        problem, trace = self.problem, self.state[0]
        forms = problem.of_state @ self.state + self.errors @ problem.of_errors.T
        if not problem.events.size:
            return forms, problem.of_state, problem.events
        chances = problem.events @ self.state / trace
        size, slope, curvature = (problem.rise_shares * x for x in problem.devices.rise(chances))
        forms[:, problem.outcomes :] += trace * size
        centred = problem.events - chances[:, :, None] * TRACE
        slopes = problem.of_state.copy()
        slopes[:, problem.outcomes :] += slope[:, :, None] * centred + size[:, :, None] * TRACE
        return forms, slopes, centred * np.sqrt(-curvature / trace)[:, :, None]

    def _step(self, mu: float) -> None:
        problem, outcomes, shared = self.problem, self.problem.outcomes, 16 + self.free_ratios
        true_forms, of_state, bends = self.linearised
        # The outcomes' forms are linear, and more exact as they are carried along.
        lags = true_forms - self.forms
        lags[:, :outcomes] = 0
        slopes = np.zeros((*lags.shape, shared + self.errors.shape[1]))
        slopes[:, :, :16], slopes[:, :, shared:] = of_state, problem.of_errors
        counts, gains, firmness = self._objective()
        aims, stiffness = (counts + mu) / self.forms, self.prices / self.forms
        pulls = aims - stiffness * lags
        pulls[:, :outcomes] += gains
        ascents = (pulls[:, None] @ slopes)[:, 0]
        hessians = slopes.transpose(0, 2, 1) @ (slopes * (stiffness + firmness)[:, :, None])
        if self.free_ratios:
            self._add_detectors(slopes[:, :outcomes], ascents, hessians, mu)

        hessian, ascent = hessians[:, :shared, :shared].sum(axis=0), ascents[:, :shared].sum(axis=0)
        bends = (bends * np.sqrt(self.prices[:, outcomes:, None])).reshape(-1, 16)
        matrix = (self.state @ self.flat).reshape(8, 8)
        whiten = np.linalg.inv(np.linalg.cholesky(np.array([matrix, self.dual])))
        inverse = whiten[0].conj().T @ whiten[0]
        cones = self.conjugate @ (inverse @ self.basis @ self.dual).reshape(16, 64).T
        hessian[:16, :16] += bends.T @ bends + cones.real
        ascent[:16] += mu * (self.conjugate @ inverse.ravel()).real
        if self.free_ratios:
            edges = self._edges()
            hessian[16:, 16:] += np.diag((self.edge_prices / edges).sum(axis=0))
            ascent[16:] += mu / edges[0] - mu / edges[1]

        # Each group's errors are eliminated on their own.
        coupling = np.concatenate([hessians[:, shared:, :shared], ascents[:, shared:, None]], 2)
        error_step = np.linalg.solve(hessians[:, shared:, shared:], coupling)
        carried = coupling.reshape(-1, shared + 1).T @ error_step.reshape(-1, shared + 1)
        hessian, ascent = hessian - carried[:-1, :-1], ascent - carried[:-1, -1]
        move = self._newton_move(hessian, ascent)
        d_state, d_ratios = move[:16], move[16:]
        d_errors = error_step[:, :, -1] - error_step[:, :, :-1] @ move
        d_forms = of_state @ d_state + d_errors @ problem.of_errors.T + lags
        d_prices = aims - self.prices - (stiffness + firmness) * d_forms
        d_matrix = (d_state @ self.flat).reshape(8, 8)
        turn = inverse @ d_matrix @ self.dual
        d_dual = mu * inverse - self.dual - (turn + turn.conj().T) / 2

        relative = whiten @ np.array([d_matrix, d_dual]) @ whiten.conj().transpose(0, 2, 1)
        falls = -np.linalg.eigvalsh(relative)[:, 0]
        primal = _length(falls[0], d_forms / self.forms)
        dual = _length(falls[1], d_prices / self.prices)
        if self.free_ratios:
            d_edges = np.array([d_ratios, -d_ratios])
            d_edge_prices = (mu - self.edge_prices * d_edges) / edges - self.edge_prices
            primal = min(primal, _length(0.0, d_edges / edges))
            dual = min(dual, _length(0.0, d_edge_prices / self.edge_prices))
            self.log_ratios = self.log_ratios + primal * d_ratios
            self.edge_prices = self.edge_prices + dual * d_edge_prices
        self.state, self.errors = self.state + primal * d_state, self.errors + primal * d_errors
        self.forms, self.linearised = self.forms + primal * d_forms, self._linearise()
        self.prices, self.dual = self.prices + dual * d_prices, self.dual + dual * d_dual
        self.reach = min(primal, dual)
        self.mu += self.reach * (mu - self.mu)

    def _objective(self) -> tuple[Reals, Reals | float, Reals | float]:
        """Return the counts, the outcomes' gains, and any further curvature of the forms.

        At given unknown ratios these are the majorant's. It follows the chances as they move,
        which adds the curvature.
        """
        problem = self.problem
        if not self.unequal or self.free_ratios:
            return problem.counts, problem.gains, 0.0
        logs = self.unequal.design_at(self.log_ratios) @ self.log_ratios
        bound = majorant(self.data.counts.T, logs.T, self._expected().T)
        counts = problem.counts.copy()
        counts[:, : problem.outcomes] = bound.kept.T
        return counts, -bound.costs.T, (problem.counts - counts) / self.forms**2

    def _expected(self, chances: Reals | None = None) -> Reals:
        """Return the outcomes' chances among the detected pairs."""
        assert self.unequal is not None
        chances = self.forms[:, : self.problem.outcomes] if chances is None else chances
        return detected(chances, self.unequal.design_at(self.log_ratios) @ self.log_ratios)

    def _add_detectors(self, slopes: Reals, ascents: Reals, hessians: Reals, mu: float) -> None:
        """Add the derivatives of Σ n·ln η − N·ln Σ η·q, by which efficiencies η enter a block."""
        assert self.unequal is not None
        outcomes, ratios = self.problem.outcomes, slice(16, 16 + self.free_ratios)
        design = self.unequal.design_at(self.log_ratios)
        chances, counts = self.forms[:, :outcomes], self.problem.counts[:, :outcomes] + mu
        seen = self._expected()
        gains, pairs = seen / chances, counts.sum(axis=1, keepdims=True)
        of_total = gains[:, None] @ slopes
        ascents -= pairs * of_total[:, 0]
        # The last term is convex in q, so it is kept only as far as the block stays concave.
        softness = chances / self.prices[:, :outcomes]
        centre = np.sum(gains * softness, axis=1, keepdims=True) / softness.sum(1, keepdims=True)
        convexity = np.sum((gains - centre) ** 2 * softness, axis=1, keepdims=True)
        kept = pairs / np.maximum(1, 2 * pairs * convexity)
        hessians -= kept[:, :, None] * of_total.transpose(0, 2, 1) @ of_total
        centred = design - seen[:, None] @ design
        ascents[:, ratios] += (counts[:, None] @ centred)[:, 0]
        crossed = (centred * (pairs * gains)[:, :, None]).transpose(0, 2, 1)
        hessians[:, ratios] += crossed @ slopes
        hessians[:, :, ratios] += (crossed @ slopes).transpose(0, 2, 1)
        hessians[:, ratios, ratios] += crossed @ (centred * chances[:, :, None])

    def _newton_move(self, hessian: Reals, ascent: Reals) -> Reals:
        """Return the step of the state and the ratios. It goes uphill even where they bend up."""
        state, move = slice(0 if self.problem.moves_trace else 1, 16), np.zeros(len(ascent))
        if not self.free_ratios:
            move[state] = np.linalg.solve(hessian[state, state], ascent[state])
            return move
        coupling = np.column_stack([hessian[state, 16:], ascent[state]])
        following = np.linalg.solve(hessian[state, state], coupling)
        left = np.column_stack([hessian[16:, 16:], ascent[16:]]) - hessian[16:, state] @ following
        bends, directions = np.linalg.eigh(left[:, :-1])
        pulls = left[:, -1] @ directions
        steps = pulls / np.maximum(np.abs(bends), np.abs(pulls) / _LONGEST_RATIO_STEP + 1e-9)
        move[16:], self.ratio_gain = directions @ steps, float(pulls @ steps)
        move[state] = following[:, -1] - following[:, :-1] @ move[16:]
        return move

    def feasible_chances(self) -> Reals:
        """Return the outcomes' chances, pulled towards the ideal ones if they pass a limit."""
        problem, outcomes = self.problem, self.problem.outcomes
        limits = self.linearised[0][:, outcomes:]
        used = -self.errors @ problem.of_errors[outcomes:].T
        overdrawn = np.where(limits < 0, -limits / np.maximum(used, 1e-300), 0.0)
        back = np.minimum(overdrawn.max(axis=1, initial=0.0, keepdims=True), 1)
        chances = self.forms[:, :outcomes] - back * self.errors @ problem.of_errors[:outcomes].T
        return np.asarray(np.maximum(chances, 0) / self.state[0])

    def log_likelihood(self, chances: Reals | None = None) -> float:
        chances = self.forms[:, : self.problem.outcomes] if chances is None else chances
        if isinstance(self.data, ProjectionData):
            chances = chances * self.data.exposures / np.sum(chances * self.data.exposures)
        elif self.unequal:
            chances = self._expected(chances)
        return self.data.log_likelihood(chances)

    def _weights(self) -> Reals:
        weights = self.prices[:, : self.problem.outcomes]
        if isinstance(self.data, ProjectionData):
            weights = weights / self.data.exposures
        elif self.unequal:
            chances = self.forms[:, : self.problem.outcomes]
            pairs = np.sum(weights * chances, axis=1, keepdims=True)
            exact = -pairs * self._expected() / chances
            weights = weights + (exact if self.free_ratios else self._objective()[1])
            weights += 1 - weights.min(axis=1, keepdims=True)  # only differences matter here
        weights = weights[:, : self.data.rows.shape[1]]
        return np.clip(np.nan_to_num(weights, nan=1.0), 1e-29, 1e29)  # any weights are safe

    def optimum(self) -> Optimum:
        """Return the present point as a certificate and as a fit."""
        state = self.state / self.state[0]
        certificate = Certificate(
            allowed=self.allowed,
            weights=packed(self._weights()),
            root=packed(matrix_root(self.dual[4:, 4:]).view(np.float64)),
            anchor=packed(state),
            expected=packed(np.maximum(self._expected(), 1e-29) if self.unequal else ()),
        )
        fit = StateFit(
            allowed=self.allowed,
            state=packed(state),
            chances=packed(self.feasible_chances()),
            log_ratios=packed(self.log_ratios),
        )
        if self.free_ratios:
            bound = self.log_likelihood(self.feasible_chances())
        elif self.unequal:
            witnesses = self.unequal.witnesses(certificate)
            (least,) = self.unequal.box_test.least_at(self.log_ratios[np.newaxis], witnesses)
            bound = self.data.saturated() - max(least, 0.0) + self.data.rounding
        else:
            bound = self.data.upper_bound(certificate)
        return Optimum(certificate, fit, state, self.log_ratios, float(bound))


def _inside(row: Reals) -> Reals:
    """Return a state of full rank whose product with this row is positive."""
    values, vectors = np.linalg.eigh(matrix_of(4 * row))
    noise = values[-1] / (values[-1] - row[0]) / 2 if row[0] < values[-1] / 2 else 1.0
    best = coordinates_of(np.outer(vectors[:, -1], vectors[:, -1].conj()))
    return np.asarray(noise * TRACE + (1 - noise) * best)


def _length(fall: float, changes: Reals) -> float:
    """Return the longest step, up to 1, that keeps every variable some way from zero."""
    return _TO_EDGE / max(_TO_EDGE, fall, -float(changes.min()))
