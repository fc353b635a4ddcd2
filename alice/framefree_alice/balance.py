"""Cancelling unequal detector efficiencies."""

import math
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from framefree.errors import LinkError
from framefree.quantum.axes import Setting, opposite
from framefree.quantum.pauli import Reals
from framefree.timing.clicks import PS_PER_S
from framefree_alice.crew import Crew
from framefree_alice.pacing import CLICKS_PER_SLICE

Relock = Callable[[Setting, int], Awaitable[None]]

_SIGMAS = 5.0
_MOST_BALANCE_PAIRS = 400_000
_LONGEST_BALANCE_PS = 600 * PS_PER_S


@dataclass(frozen=True)
class Rates:
    singles_per_s: list[float]  # of each party
    pairs_per_s: list[float]  # of the leader with each follower


async def relative_efficiencies(
    crew: Crew, axes: Setting, rates: Rates, relock: Relock
) -> list[list[float]]:
    """Each analyser points one way and then the opposite, so all detectors get equal light."""
    ratio = min(crew.referee.standard.detector_ratio, 0.999)
    wanted = min((2 * _SIGMAS / math.log(ratio)) ** 2, _MOST_BALANCE_PAIRS)
    ends = [
        [axis] if bench.passive else [axis, opposite(axis)]
        for axis, bench in zip(axes, crew.referee.benches, strict=True)
    ]
    aims = list(product(*ends))
    longest_ps = round(PS_PER_S * min(CLICKS_PER_SLICE / max(rates.singles_per_s), 5))
    counts = [np.zeros(bench.detectors) for bench in crew.referee.benches]
    rate_per_ps, spent_ps = min(rates.pairs_per_s) / PS_PER_S, 0
    while (pairs := counts[0].sum()) < wanted:
        rate_per_ps = max(pairs, 1) / spent_ps if spent_ps else rate_per_ps
        each_ps = round(1.1 * max(wanted - pairs, wanted / 10) / rate_per_ps / len(aims))
        if spent_ps + each_ps * len(aims) > _LONGEST_BALANCE_PS:
            raise LinkError(
                f"Balancing the detectors to a ratio of {ratio:g} needs {wanted:,.0f} pairs, "
                "which would take over 10 minutes. Ask for less, as with --detector-ratio 0.8."
            )
        for aim in aims:
            await crew.aim(aim)
            for party, found in enumerate(
                await _coincident(crew, relock, aim, each_ps, longest_ps)
            ):
                counts[party] += found
        spent_ps += each_ps * len(aims)
    return [np.maximum(each, 1).tolist() for each in counts]


async def _coincident(
    crew: Crew, relock: Relock, aim: Setting, length_ps: int, longest_ps: int
) -> list[Reals]:
    """How many coincidences each detector had in this much time in lock."""
    counts = [np.zeros(bench.detectors) for bench in crew.referee.benches]
    slices, losses = math.ceil(length_ps / longest_ps), 0
    for _ in range(slices):
        while (found := await crew.scan(length_ps // slices)) and crew.lost:
            losses += 1
            await relock(aim, losses)
        for party, clicks in enumerate(found):
            counts[party] += np.bincount(clicks.channels, minlength=len(counts[party]))
    return counts


def shares_to_keep(efficiencies: Sequence[float]) -> tuple[float, ...]:
    """Of each two detectors, the stronger gives up clicks at random until it equals the weaker."""
    partners = (efficiencies[min(n ^ 1, len(efficiencies) - 1)] for n in range(len(efficiencies)))
    return tuple(min(1.0, other / own) for own, other in zip(efficiencies, partners, strict=True))
