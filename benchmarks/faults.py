"""The protocol under random faults of the channel, and the parsers under damaged input."""

import logging
import traceback
from concurrent.futures import ProcessPoolExecutor

from benchmarks.figure import Figure
from benchmarks.size import by_size
from tests.support.chaos import finishes
from tests.system.test_fuzz import fuzzed

RUNS = by_size(22, 1000)
INPUTS_PER_PARSER = by_size(200, 20_000)


def outcome(seed):
    """Return how one run under random faults ends."""
    logging.disable(logging.WARNING)  # the nodes would report every damaged message
    try:
        return "verdict" if finishes(seed) else "clean failure"
    except Exception:
        print(f"seed {seed}: {traceback.format_exc()}")
        return "wrong"


def figures(size):
    with ProcessPoolExecutor() as pool:
        outcomes = list(pool.map(outcome, range(RUNS[size]), chunksize=11))
    for kind in ("verdict", "clean failure"):
        yield Figure(f"of {RUNS[size]} runs, those that end in a {kind}", outcomes.count(kind), "d")
    name = "wrong verdicts, disagreements, pairs counted twice and hangs"
    yield Figure(name, outcomes.count("wrong"), "d", at_most=0)
    inputs = sum(map(sum, fuzzed(INPUTS_PER_PARSER[size]).values()))
    yield Figure("damaged inputs that were read or refused within the caps", inputs, "d")
