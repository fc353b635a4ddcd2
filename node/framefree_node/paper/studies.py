"""The appendix's Monte Carlo claims, read off the samples."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from framefree_node.paper.claim import Claim
from framefree_node.paper.sampling import THRESHOLDS, Samples
from framefree_shared.quantum.pauli import Reals

BARE, TREE, ADAPTIVE = 1, 2, 3  # columns of the samples
PURITY_EDGES = (0.33, 0.45, 0.55, 0.65, 0.75, 0.85, 0.999, 1.001)
_CLOSE = 0.8


def by_purity(samples: Samples) -> list[Reals]:
    """Return the random states' rows in bins of rising purity, leaving out empty bins."""
    rows = np.vstack([samples["purity"], samples["mixed"]])
    bins = [rows[(low <= rows[:, 0]) & (rows[:, 0] < high)] for low, high in pairwise(PURITY_EDGES)]
    return [each for each in bins if len(each)]


def monte_carlo(samples: Samples) -> Iterator[Claim]:
    """Yield the appendix's Monte Carlo claims, each judged by the samples."""
    steps = samples["threshold"][:, THRESHOLDS.index(0.5)]
    detected = float(np.mean(steps <= 9))
    yield Claim("pure states detected in nine steps", "100%", f"{detected:.1%}", detected == 1)
    shares = [float(np.mean(steps <= limit)) for limit in (3, 5, 7, 9)]
    yield _grows("detection after 3, 5, 7 and 9 steps", shares)
    bins = by_purity(samples)
    for limit in (9, 4):
        shares = [float(np.mean(rows[:, BARE] <= limit)) for rows in bins[::2]]
        yield _grows(f"detection in {limit} steps, by rising purity", shares)

    means = samples["threshold"].mean(axis=0)
    obtained = f"{means.min():.2f} to {means.max():.2f}"
    note = "agreement here means within 10%"
    yield Claim(
        "mean steps, threshold 0.1 to 0.9",
        "about equal",
        obtained,
        bool(means.max() < 1.1 * means.min()),
        note,
    )

    for column, parties in enumerate((2, 3, 4)):
        ratios = samples["bloch"][:, column]
        share = float(np.mean(ratios >= _CLOSE))
        note = (
            f"the paper does not define close; here it is {_CLOSE:.0%} of the maximum. "
            f"At 90%: {np.mean(ratios >= 0.9):.0%}. Mean ratio: {ratios.mean():.2f}"
        )
        what = f"Bloch vectors give close to the maximum, {parties} qubits"
        yield Claim(what, "over 80%", f"{share:.0%}", share > 0.8, note if parties > 2 else "")


def beyond(samples: Samples) -> Iterator[str]:
    """Yield sentences that compare the paper's rule with `tree` and `adaptive`."""
    for study, name in (("pure", "Haar-random pure"), ("mixed", "entangled Hilbert-Schmidt mixed")):
        parts = []
        for column, method in (
            (BARE, "the bare rule on exact values"),
            (TREE, "tree"),
            (ADAPTIVE, "adaptive"),
        ):
            steps = samples[study][:, column]
            parts.append(f"{method} {np.mean(steps <= 9):.0%} in {np.minimum(steps, 9).mean():.1f}")
        yield f"{name} states found, and mean settings (a miss counts 9): {'; '.join(parts)}."


def _grows(what: str, shares: list[float]) -> Claim:
    grows = shares == sorted(shares) and shares[0] < shares[-1]
    return Claim(what, "grows", " ".join(f"{share:.0%}" for share in shares), grows)
