"""Both kinds of data as one optimisation problem, for the solver.

It maximises Σ n·ln L + gains·L over a state and, for each group, a few device errors. A group's
first forms L are its outcomes' chances, which are linear. The rest are the limits of the devices'
errors, which have n = 0 and are concave. Every form must stay positive.
"""

from dataclasses import dataclass

import numpy as np

from framefree_shared.evidence.devices import EVENTS, DeviceErrors
from framefree_shared.evidence.witness.certificate import Allowed
from framefree_shared.evidence.witness.data import BlockData, PairData, ProjectionData
from framefree_shared.quantum.pauli import Reals

TRACE = np.eye(16)[0]


@dataclass(frozen=True, kw_only=True)
class Problem:
    """The arrays that define one optimisation problem.

    Each limit is its linear part plus `rise_shares` times the largest rise of its event.
    """

    of_state: Reals  # (groups, forms, 16)
    of_errors: Reals  # (forms, errors)
    counts: Reals  # (groups, forms)
    outcomes: int
    events: Reals  # (groups, limits, 16)
    devices: DeviceErrors
    errors: Reals  # a start, strictly inside the limits
    rise_shares: Reals | float = 1.0
    gains: Reals | float = 0.0  # (groups, outcomes)
    moves_trace: bool = False


def problem_of(data: PairData, allowed: Allowed) -> Problem:
    """Return the problem of maximising the data's likelihood over all that is allowed."""
    if isinstance(data, ProjectionData):
        return _of_projections(data, allowed)
    assert isinstance(data, BlockData)
    return _of_settings(data, allowed)


def _of_settings(data: BlockData, allowed: Allowed) -> Problem:
    rows, devices = data.rows_in(allowed), data.errors(allowed)
    groups, outcomes = data.counts.shape
    # The errors shift the chances of all outcomes but the last, which balances them.
    shifts = np.vstack([np.eye(outcomes - 1), -np.ones(outcomes - 1)])
    start, events = np.zeros((groups, outcomes - 1)), EVENTS
    if outcomes > 4:  # double clicks must begin with some chance
        start -= np.clip(data.observed()[:, 4:], 1e-3, 0.9) / 4
    elif devices.are_none:
        shifts, start, events = shifts[:, :0], start[:, :0], EVENTS[:0]
    of_state = np.zeros((groups, outcomes + len(events), 16))
    of_state[:, :4] = rows
    return Problem(
        of_state=of_state,
        of_errors=np.vstack([shifts, -events @ shifts[:4]]),
        counts=np.hstack([data.counts, np.zeros((groups, len(events)))]),
        outcomes=outcomes,
        events=events @ rows,
        devices=devices,
        errors=start,
    )


def _of_projections(data: ProjectionData, allowed: Allowed) -> Problem:
    # With the trace free as the brightness, the multinomial's best is that of Poisson counts.
    rows, gain = data.rows_in(allowed), data.least_gain(allowed)
    return Problem(
        of_state=np.concatenate([rows, 0 * rows, (1 - gain) * rows], axis=1),
        of_errors=np.array([[1.0], [-1.0], [1.0]]),
        counts=np.hstack([data.counts, np.zeros((len(rows), 2))]),
        outcomes=1,
        events=np.concatenate([rows, TRACE - rows], axis=1),
        devices=DeviceErrors(max(allowed.axis_delta, 1e-9)),
        errors=np.zeros((len(rows), 1)),
        rise_shares=np.array([1.0, gain]),
        gains=-data.counts.sum() * data.exposures,
        moves_trace=True,
    )
