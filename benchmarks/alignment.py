"""The aligner beside two blind searches, and how well it holds a drifting link."""

import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from benchmarks import blind_searches
from benchmarks.figure import Figure
from framefree_alice.alignment.aligner import Aligner
from framefree_alice.alignment.through_function import align_with
from framefree_source.controller_optics import CONTROLLERS
from tests.support.controllers import HYSTERESES, Link, aligned, held

TRIALS = 100
HOURS = 100
# For each kind of controller: the most pairs, and the least gain over the better search.
TARGETS = {"calibrated": (400, 10), "unknown": (1000, None)} | dict.fromkeys(
    HYSTERESES[:2], (None, 2)
)
HOLDS = (("unknown", "steady", np.inf), ("loop", "random", np.inf), ("loop", "steady", 10))


def alignment(kind, seed, **options):
    link, decisions_s = Link(seed, kind, **options), []
    measure_at, last_s = link.measure_at, time.process_time()

    def timed(drive, pairs):
        nonlocal last_s
        if len(link.drives) and link.last_pairs > 1:  # a move through the bottom is no decision
            decisions_s.append(time.process_time() - last_s)
        link.last_pairs, counts, last_s = pairs, measure_at(drive, pairs), time.process_time()
        return counts

    link.measure_at = timed
    result = aligned(link, seed=seed)
    return link.arrived_at, result.pairs, link.qber - link.floor, np.median(decisions_s)


def on_simulated_controller(kind, seed):
    link, rng = Link(seed, "unknown"), np.random.default_rng([seed, 1])
    optics, link.gains = CONTROLLERS[kind](rng), 0 * link.gains

    def measure_at(drive, pairs):
        optics.set_drive(drive)
        link.behind = optics.turn
        return link.measure_at([0] * 4, pairs)

    aligner = Aligner(optics.sheet, rng, optics.state.drive)
    attempt = align_with(measure_at, aligner, aligner.align())
    return link.arrived_at, attempt.pairs, link.qber - link.floor


def search_median(search, kind, setting):
    found = [blind_searches.pairs_to_arrive(search, Link(s, kind), *setting) for s in range(TRIALS)]
    return np.median(found)


def holding(case):
    kind, drift, jump_every_h = case
    seconds, qbers, attempts = held(Link(1, kind), HOURS, drift, 0.19, jump_every_h)
    disclosed = sum(attempt.pairs for attempt in attempts) / (8 * seconds.sum())
    return seconds[qbers < 0.07].sum() / seconds.sum(), disclosed


def decision_growth():
    """The time of a decision late in a search that never ends, over that once 48 looks are kept."""
    link, marks = Link(1, "loop", rad_a_pair=1e-3), []
    measure_at = link.measure_at

    def timed(drive, pairs):
        marks.append(time.process_time())
        return measure_at(drive, 30)

    link.measure_at = timed
    aligned(link, max_pairs=30_000, hysteresis=False)
    gaps_s = np.diff(marks)
    return np.median(gaps_s[-30:]) / np.median(gaps_s[50:80]), len(gaps_s)


def figures():
    with ProcessPoolExecutor(2) as pool:
        for kind, (most, gain) in TARGETS.items():
            first, stops, excesses, seconds = np.transpose(
                list(pool.map(partial(alignment, kind), range(TRIALS)))
            )
            yield Figure(
                f"{kind}: median pairs until within one point", np.median(first), ".0f", most
            )
            yield Figure(f"{kind}: trials that arrive", np.mean(first < np.inf), ".0%", None, 0.95)
            yield Figure(f"{kind}: median pairs until it stops by itself", np.median(stops), ".0f")
            yield Figure(
                f"{kind}: trials that end within one point", np.mean(excesses < 0.01), ".0%"
            )
            yield Figure(f"{kind}: the furthest end from the floor", excesses.max(), ".1%")
            yield Figure(f"{kind}: median ms for a decision", 1e3 * np.median(seconds), ".0f", 100)
            best = np.inf
            for search in blind_searches.STEPS_RAD:
                settings = blind_searches.settings_of(search, kind in HYSTERESES)
                medians = list(pool.map(partial(search_median, search, kind), settings))
                name = f"{kind}: {search.__name__} at its best, {settings[np.argmin(medians)]}"
                yield Figure(name, min(medians), ".0f")
                best = min(best, *medians)
            yield Figure(f"{kind}: times fewer pairs", best / np.median(first), ".1f", None, gain)
        matching = partial(alignment, "unknown", settings=("zz", "xx"))
        first = [found[0] for found in pool.map(matching, range(TRIALS))]
        yield Figure("unknown, only zz and xx logged: median pairs", np.median(first), ".0f")
        for kind in CONTROLLERS:
            trials = pool.map(partial(on_simulated_controller, kind), range(TRIALS // 4))
            first, stops, excesses = np.transpose(list(trials))
            yield Figure(
                f"simulated {kind}: median pairs until within one point", np.median(first), ".0f"
            )
            yield Figure(f"simulated {kind}: median pairs until it stops", np.median(stops), ".0f")
            yield Figure(
                f"simulated {kind}: the furthest end from the floor", excesses.max(), ".1%"
            )
        for case, (share, disclosed) in zip(HOLDS, pool.map(holding, HOLDS), strict=True):
            name = f"holding {case[0]}, {case[1]} drift" + ", with jumps" * (case[2] < np.inf)
            yield Figure(f"{name}: time below 7%", share, ".1%", at_least=0.98)
            yield Figure(f"{name}: pairs disclosed", disclosed, ".1%", at_most=0.2)
    growth, looks = decision_growth()
    yield Figure(f"a decision after {looks} looks, over one after 65", growth, ".2f", at_most=1.3)
