"""From blocks, or a table's loose rows, to the data of one pair of parties."""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from framefree.evidence.counts import Block, Projection
from framefree.evidence.forecast import log_default, log_dirichlet, log_learned
from framefree.evidence.witness.data import Projections, Settings
from framefree.quantum.axes import Setting
from framefree.quantum.pauli import Reals, outcome_rows

Pair = tuple[int, int]


def settings_of(blocks: Sequence[Block], parties: int, pair: Pair) -> Settings | None:
    """Every unfiltered block counts, whatever its axes. None if none has a pair."""
    # The forecaster goes on from earlier visits to the same axes. But in the denominator each
    # block has an error of its own: plates repeat badly, and other parties' detectors select pairs.
    visits: list[tuple[Setting, Reals]] = []
    by_pair_axes: dict[Setting, Reals] = {}
    others = tuple(party for party in range(parties) if party not in pair)
    gain = 0.0  # of the learned forecasts over the default one
    for block in blocks:
        if block.filtered or not block.pairs:
            continue
        counts = np.reshape(block.balanced, (2,) * parties).sum(axis=others).ravel()
        axes = (block.axes[pair[0]], block.axes[pair[1]])
        before = by_pair_axes.get(axes, np.zeros(4))
        by_pair_axes[axes] = before + counts
        visits.append((axes, counts))
        if block.forecast:
            gain += _gain(block.forecast, tuple(before), tuple(counts))
    if not visits:
        return None
    # The mean of the two forecasters: bad learned forecasts can cost a factor of two at most.
    log_forecast = log_default(np.array(list(by_pair_axes.values())))
    log_forecast += float(np.logaddexp(0, gain)) - math.log(2)
    rows = outcome_rows([axes for axes, _ in visits])
    return Settings(rows, np.array([counts for _, counts in visits]), log_forecast, parties)


@lru_cache(maxsize=1024)  # a run judges all its blocks again after each new one
def _gain(forecast: bytes, before: tuple[float, ...], counts: tuple[float, ...]) -> float:
    default = log_dirichlet(np.add(before, 0.5), np.array(counts))
    return log_learned(forecast, np.array(counts)) - float(default)


def projections_of(projections: Sequence[Projection]) -> Projections | None:
    counts = np.array([[row.count] for row in projections])
    if not counts.any():
        return None
    outcomes = [row.outcome for row in projections]
    rows = outcome_rows([row.axes for row in projections])[np.arange(len(outcomes)), outcomes]
    exposures = np.array([[row.exposure] for row in projections])
    return Projections(
        rows[:, np.newaxis], counts, log_default(counts.T), 2, 4 * exposures / exposures.sum()
    )
