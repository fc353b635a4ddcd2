"""Blind searches on the error rate, as deployed links use. Each is told when it has arrived."""

from contextlib import suppress
from itertools import cycle, product

import numpy as np
from scipy.optimize import minimize

from tests.support.controllers import RADIANS_PER_UNIT

MOST_PAIRS = 30_000
PAIRS_A_MEASUREMENT = (100, 300, 1000)


class SearchEnded(Exception):
    """The search has arrived, or has used up its pairs."""


def qber_meter(link, pairs, from_below):
    """Return a function that counts the error rate at a drive, and ends the search when due."""

    def counted_qber(drive):
        if from_below:  # as the aligner does, but at no cost
            link.set([0] * 4)
        counts = link.measure_at(np.clip(drive, 0, 130), pairs)
        if link.arrived_at < np.inf or link.pairs > MOST_PAIRS:
            raise SearchEnded
        both = (counts[name] for name in ("zz", "xx"))
        sizes = (abs(n["++"] + n["--"] - n["+-"] - n["-+"]) / max(sum(n.values()), 1) for n in both)
        return (1 - sum(sizes) / 2) / 2

    return counted_qber


def in_turn(counted_qber, step_rad):
    """Try a step each way on each channel in turn. With no step given, it follows the QBER."""
    drive = np.full(4, 65.0)
    for channel in cycle(range(4)):
        here = counted_qber(drive)
        step = (step_rad or max(2 * np.sqrt(max(here - 0.03, 0)), 0.2)) / RADIANS_PER_UNIT
        tried = [np.clip(drive + sign * step * np.eye(4)[channel], 0, 130) for sign in (1, -1)]
        drive = [drive, *tried][np.argmin([here, *map(counted_qber, tried)])]


def nelder_mead(counted_qber, step_rad):
    """Run SciPy's Nelder-Mead, and restart it whenever noise has shrunk its simplex."""
    drive = np.full(4, 65.0)
    while True:
        steps = np.where(drive > 65, -1, 1) * step_rad / RADIANS_PER_UNIT
        simplex = np.vstack([drive, drive + np.diag(steps)])
        options = {"initial_simplex": simplex, "xatol": 0.15 / RADIANS_PER_UNIT, "fatol": 1}
        optimum = minimize(
            counted_qber, drive, method="Nelder-Mead", bounds=[(0, 130)] * 4, options=options
        )
        drive = optimum.x


STEPS_RAD = {in_turn: (0.3, 0.6, None), nelder_mead: (0.5, 1, 2)}


def tunings_of(search, has_hysteresis):
    """Return each choice of the pairs, the step, and whether drives are approached from below."""
    from_below = (False, True) if has_hysteresis else (False,)
    return list(product(PAIRS_A_MEASUREMENT, STEPS_RAD[search], from_below))


def pairs_to_arrive(search, link, pairs, step_rad, from_below):
    """Return the pairs that a search takes to come within one point of the floor, or infinity."""
    with suppress(SearchEnded):
        search(qber_meter(link, pairs, from_below), step_rad)
    return link.arrived_at
