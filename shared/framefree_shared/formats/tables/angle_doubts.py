"""Finds the other kinds of angle that a table's counts allow, if the table does not name the kind.

Most tables rule out the wrong kinds themselves. A half-wave plate passes the same light at 0° and
at 90°, for example, where a polariser passes the opposite. Dropping the true kind could give a
false verdict, so a kind stays whenever separable light comes anywhere near the counts. It also
stays if entangled light fits as well as it does with polarisers, since the figures then differ.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce

import numpy as np

from framefree_shared.formats.tables.angles import ROLES
from framefree_shared.formats.tables.choices import AngleKind
from framefree_shared.formats.tables.doubts import Doubt
from framefree_shared.formats.tables.rows import Click, Groups, Reading
from framefree_shared.quantum.pauli import Reals

# A lab's flaws, as standard deviations: of the root of a row's probability, which an axis that is
# 3° off moves by up to 0.026, and of half the log of a party's detector ratio.
_AMPLITUDE_ERROR, _DETECTOR_ERROR = 0.03, 0.2
_SIGMAS, _CLEARLY_WORSE = 5, 4.0  # above the mean of a χ²; and as a difference of two
_MOST_ROWS, _MOST_PRODUCTS = 1000, 600


def angle_doubts(readings: Mapping[AngleKind, Reading], groups: Groups) -> Iterator[Doubt]:
    """Yield each reading, other than as polarisers, that the counts leave open."""
    fits = dict(zip(readings, _fits(list(readings.values())), strict=True))
    usual = fits.pop("polariser").misfit(may_be_entangled=True)
    kinds, cause = list[AngleKind](), "they may be"
    for kind, fit in fits.items():
        misfit, as_good = fit.misfit(may_be_entangled=True), usual + _CLEARLY_WORSE
        if misfit < fit.limit < usual:
            kinds, cause = [kind, *kinds], "the counts do not fit a polariser's. They may be"
        elif misfit < as_good or fit.misfit(may_be_entangled=False) < fit.limit:
            kinds.append(kind)
    options = " or ".join(f"`angle_kind='{kind}'`" for kind in (*kinds, "polariser"))
    others = " or ".join(f"{ROLES[kind]}s" for kind in kinds)
    sentence = f"The file does not say what its angles are, and {cause} {others}. Say {options}."
    for kind in kinds:
        rows = readings[kind].rows
        yield Doubt(sentence, Groups(rows, groups.missing_is_zero, groups.may_join).counts())


class _Fit:
    """The least-squares fit of mixtures of pure states to the counts, under one kind of angle.

    Each party's directions lie on one circle of the Bloch sphere, so real states are enough.
    """

    def __init__(self, clicks: Sequence[Click], counts: Reals, exposures: Reals) -> None:
        x, y, z = np.array([click.directions for click in clicks]).T  # each by party and row
        across = np.where(z.any(axis=1, keepdims=True), z, y)
        # Beside angles, a matrix's letters may leave the circle. Fewer rows can only keep a kind.
        kept = np.flatnonzero((np.hypot(x, across) > 0.99).all(axis=0) & (exposures > 0))
        kept = kept[:_MOST_ROWS]
        self._turns_rad = np.arctan2(x, across)[:, kept]
        self._shares = counts[kept] / exposures[kept]
        errors = np.sqrt(_AMPLITUDE_ERROR**2 + 1 / (4 * exposures[kept]))
        self._weights = 1 / (2 * errors * (np.sqrt(self._shares) + errors))
        signs = [[1 if sign == "+" else -1 for sign in click.outcome] for click in clicks]
        self._gains = np.array(signs)[kept] * self._shares[:, np.newaxis]  # of unequal detectors
        self.limit = len(kept) + _SIGMAS * math.sqrt(2 * len(kept)) + 1

    def misfit(self, may_be_entangled: bool) -> float:
        """Return the χ² of the best state. Entangled ones are tried only for two parties."""
        from scipy.optimize import nnls  # slow to import

        if not self._shares.any():
            return 0.0
        states, parties = self._probabilities(may_be_entangled), self._gains.shape[1]
        model = np.c_[states, self._gains, -self._gains] * self._weights[:, np.newaxis]
        priors = np.c_[np.zeros((parties, states.shape[1])), np.eye(parties), np.eye(parties)]
        wanted = np.r_[self._shares * self._weights, np.zeros(parties)]
        return float(nnls(np.r_[model, priors / _DETECTOR_ERROR], wanted)[1] ** 2)

    def _probabilities(self, may_be_entangled: bool) -> Reals:
        """Return each row's probability, up to a factor, with a column for each pure state."""
        points = max(int(_MOST_PRODUCTS ** (1 / len(self._turns_rad))), 4)
        apart_rad = self._turns_rad[..., np.newaxis] - np.arange(points) * math.tau / points
        # A polygon that encloses the circle leaves out no state between its corners.
        cosines, sines = np.cos(apart_rad) / math.cos(math.pi / points), np.sin(apart_rad)
        products = reduce(_every_product, 1 + cosines)
        if not may_be_entangled or len(cosines) != 2:
            return np.asarray(products)
        along, across = 1 + _every_product(*cosines), _every_product(*sines)
        local = products - along
        schmidt_rad = np.linspace(-math.pi / 2, math.pi / 2, 7)  # twice the Schmidt angle
        return np.hstack([along + math.cos(s) * local + math.sin(s) * across for s in schmidt_rad])


def _fits(readings: Sequence[Reading]) -> Iterator[_Fit]:
    """Yield a fit for each reading. Only rows that are alike in all readings are added up."""
    sums: defaultdict[tuple[Click, ...], Reals] = defaultdict(lambda: np.zeros(2))
    for rows in zip(*(reading.rows for reading in readings), strict=True):
        sums[tuple(row.click for row in rows)] += rows[0].count, rows[0].exposure or 1
    counts, exposures = np.transpose(list(sums.values()))
    if readings[0].rows[0].click.outcome:  # then a row's probability is its share of its setting
        settings = [tuple(click.axes for click in clicks) for clicks in sums]
        numbers = {setting: number for number, setting in enumerate(settings)}
        places = np.array([numbers[setting] for setting in settings])
        exposures = np.bincount(places, counts)[places]
    else:  # the brightest row of an entangled pair has about half of the light
        exposures = exposures * 2 * np.max(counts / exposures)
    return (_Fit(clicks, counts, exposures) for clicks in zip(*sums, strict=True))


def _every_product(first: Reals, second: Reals) -> Reals:
    return (first[:, :, np.newaxis] * second[:, np.newaxis]).reshape(len(first), -1)
