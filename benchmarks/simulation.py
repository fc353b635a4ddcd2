"""The speed of `simulate`, against the signatures that it cannot avoid."""

import time

from benchmarks.figure import Figure
from tests.support.network import framefree
from tests.support.world import IDENTITIES, Broker, run

RUNS = 800


def signatures_s(messages):
    identity, header = IDENTITIES["alice"], bytes(150)
    start = time.perf_counter()
    for _ in range(messages):
        identity.public.signed(header, identity.sign(header))
    return time.perf_counter() - start


def figures():
    start = time.perf_counter()
    framefree("simulate", "--strategy", "tree", "--runs", RUNS, "--seed", 1, "--json", check=True)
    run_s = (time.perf_counter() - start) / RUNS
    yield Figure("Bell runs a second, start-up included", 1 / run_s, at_least=20)
    broker = Broker()
    run(broker, strategy="tree")
    yield Figure(
        "a run / signing and checking its messages alone",
        10 * run_s / signatures_s(10 * len(broker.log)),
    )
