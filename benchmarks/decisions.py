"""The time between two blocks, against the same judgement through CVXPY."""

import statistics
import time
from unittest.mock import patch

import numpy as np

from benchmarks.figure import Figure
from framefree.protocol.terms import Terms
from framefree_alice.campaign import Campaign
from framefree_api._rehearsal import rehearse
from framefree_source.light import StateLight
from tests import convex, oracle

RUNS = 20


def figures():
    rng, decide, own_s, peer_s = np.random.default_rng(1), Campaign.next, [], []

    def timed(campaign, blocks):
        start = time.perf_counter()
        request = decide(campaign, blocks)
        middle = time.perf_counter()
        if blocks:
            counts = np.array([block.counts for block in blocks], dtype=float)
            convex.settings_log_likelihood([block.axes for block in blocks], counts)
            own_s.append(middle - start)
            peer_s.append(time.perf_counter() - middle)
        return request

    with patch.object(Campaign, "next", timed):
        for _ in range(RUNS):
            for state in (oracle.density(oracle.random_ket(rng, 4)), oracle.entangled_mixed(rng)):
                rehearse(Terms(), StateLight([state]), rng)
    own, peer = statistics.median(own_s), statistics.median(peer_s)
    yield Figure("a decision (judge, then choose), median ms", 1000 * own, at_most=50)
    yield Figure("that / the judgement alone through CVXPY and Clarabel", own / peer, at_most=1)
