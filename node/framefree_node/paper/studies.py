"""The appendix's Monte Carlo studies: their trials, and the claims that are read off them.

Each trial has a seed of its own, so that every core can take some.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from itertools import pairwise
from multiprocessing import get_context

import numpy as np

from framefree_alice.planner import RunPlan
from framefree_node.paper.claim import Claim
from framefree_node.paper.exact import exact_block, in_random_frames, steps_to_detect
from framefree_node.rehearsal import rehearse
from framefree_shared.quantum import states
from framefree_shared.quantum.axes import AXES, unit
from framefree_shared.quantum.pauli import Reals, biggest_correlation, correlation_tensors
from framefree_source.light import StateLight

THRESHOLDS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
WERNER_WEIGHTS = (0.3, 0.34, 0.36, 0.38, 0.4, 0.42, 0.45, 0.5, 0.575, 0.58, 0.6, 0.62, 0.65, 0.7)

# A study's results: a row for each trial.
Samples = dict[str, Reals]

BARE, TREE, ADAPTIVE = 1, 2, 3  # columns of the samples
PURITY_EDGES = (0.33, 0.45, 0.55, 0.65, 0.75, 0.85, 0.999, 1.001)
_CLOSE = 0.8


def sample(runs: int, on_progress: Callable[[int, int], None]) -> Samples:
    """Run all the Monte Carlo studies, with sizes in proportion to `runs`."""
    sizes = {
        "pure": runs,
        "mixed": runs,
        "purity": 3 * runs,
        "werner": len(WERNER_WEIGHTS) * math.ceil(runs / 8),
        "threshold": 5 * runs,
        "bloch": 5 * runs,
    }
    trials = [(study, number) for study, size in sizes.items() for number in range(size)]
    trials.sort(key=lambda trial: trial[1] / sizes[trial[0]])  # so that progress is even
    rows = defaultdict(list)
    # A fork would copy the progress bar's thread in whatever state it is.
    pool = ProcessPoolExecutor(mp_context=get_context("spawn"))
    try:
        for done, row in enumerate(pool.map(_trial, trials, chunksize=16), start=1):
            rows[trials[done - 1][0]].append(row)
            on_progress(done, len(trials))
    finally:
        pool.shutdown(cancel_futures=True)
    return {study: np.array(values) for study, values in rows.items()}


def _trial(trial: tuple[str, int]) -> list[float]:
    study, number = trial
    rng = np.random.default_rng([number, *study.encode()])
    match study:
        case "threshold":
            state = states.haar(rng)
            return [steps_to_detect(state, big) for big in THRESHOLDS]
        case "bloch":
            return [_share_of_biggest(parties, rng) for parties in (2, 3, 4)]
        case "werner":
            weight = WERNER_WEIGHTS[number % len(WERNER_WEIGHTS)]
            return [weight, *_steps(states.werner(weight), rng)]
    # Lower ranks reach the purities that the Hilbert-Schmidt measure hardly ever draws.
    rank = {"pure": 1, "mixed": 4, "purity": (2, 4, 2, 3, 2, 1)[number % 6]}[study]
    while not states.negativity(state := states.random_mixed(rng, rank)):
        pass
    return [float(np.trace(state @ state).real), *_steps(state, rng)]


def _steps(state: states.Density, rng: np.random.Generator) -> list[float]:
    """Return how many settings three methods need to detect the state, in random frames.

    They are the paper's rule on exact values, and then `tree` and `adaptive` on counts.
    """
    state = in_random_frames(state, rng)

    def on_counts(strategy: str) -> float:
        findings = rehearse(
            RunPlan.of(strategy, confirm=False), StateLight([state]), rng, aligned=True
        )
        return len(findings.data_set.blocks) if findings.entangled else math.inf

    return [steps_to_detect(state), on_counts("tree"), on_counts("adaptive")]


def _share_of_biggest(parties: int, rng: np.random.Generator) -> float:
    """Draw a pure state, and return how good its local Bloch vectors are as axes.

    That is the correlation along them, divided by the largest along any axes.
    """
    state = states.pure(rng.normal(size=2**parties) + 1j * rng.normal(size=2**parties))
    local = [exact_block(state, (axis,) * parties) for axis in AXES.values()]
    along = tuple(unit(block.local_mean(party) for block in local) for party in range(parties))
    correlation = abs(exact_block(state, along).correlation)
    biggest, _ = biggest_correlation(correlation_tensors(state[np.newaxis])[0], rng)
    return correlation / max(biggest, correlation)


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
    is_close = bool(means.max() < 1.1 * means.min())
    yield Claim("mean steps, threshold 0.1 to 0.9", "about equal", obtained, is_close, note)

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
