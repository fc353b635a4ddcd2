"""A lab's own benches and measuring functions, on the tests' independent physics."""

import asyncio
import threading
from contextlib import AsyncExitStack, nullcontext

import numpy as np

from framefree_alice.leader import lead_run
from framefree_alice.planner import RunPlan
from framefree_bob.follower import Follower
from framefree_shared.bench.custom import borrowed_bench
from framefree_shared.channel.dispatcher import Dispatcher
from framefree_shared.channel.loops import alongside, run_blocking
from framefree_shared.channel.transport import MemoryBroker, MemoryTransport
from framefree_shared.config.bench import BenchConfig
from tests.support import oracle
from tests.support.world import IDENTITIES

OUTCOMES = ("++", "+-", "-+", "--")
BELL = oracle.density(oracle.PHI_PLUS)
SIGMAS = np.array([np.eye(2), *(oracle.PAULI[name] for name in "xyz")])


def measuring(state, rng, gains=1.0):
    def measure(axes, pairs):
        rates = np.maximum(oracle.chances(state, axes), 0) * gains
        return rng.multinomial(pairs, rates / rates.sum())

    return measure


class Trap:
    """Two qubits a shot. Each is measured given what the other has shown, if it came first."""

    def __init__(self, state, seed=1):
        self.means = np.einsum("aij,bkl,jlik->ab", SIGMAS, SIGMAS, state.reshape(2, 2, 2, 2)).real
        self.rng, self.seen, self.lock = np.random.default_rng(seed), {}, threading.Lock()

    def outcome(self, party, shot, axis):
        other = self.seen.pop(shot, np.array([1.0, 0, 0, 0]))
        spin = (self.means.T if party else self.means) @ other
        sign = 1 if self.rng.random() < (1 + axis @ spin[1:] / spin[0]) / 2 else -1
        self.seen[shot] = np.r_[1, sign * axis]
        return sign


class Ion:
    simulated = True
    shots_per_s = 1000

    def __init__(self, trap, party, shot=0, misread=0.0, lost=0.0):
        """It takes `misread` of its − outcomes for +, and loses `lost` of them."""
        self.trap, self.party, self.shot, self.flaws = trap, party, shot, (misread, lost)
        self.calls = []

    def next_shot(self):
        return self.shot

    def measure(self, shots, axes):
        assert shots.start >= self.shot
        self.shot = shots.stop
        self.calls.append(shots)
        with self.trap.lock:
            true = np.array(
                [self.trap.outcome(self.party, *k) for k in zip(shots, axes, strict=True)]
            )
            wrong = self.trap.rng.choice(
                (1, 0, -1), len(true), p=(*self.flaws, 1 - sum(self.flaws))
            )
        return np.where(true < 0, wrong, true)


def ions(state, **flaws):
    trap = Trap(state)
    return Ion(trap, 0, **flaws), Ion(trap, 1, **flaws)


def run_on(benches, envelopes=None, **options):
    """The real agents on these two benches, over the in-memory broker."""

    async def lead():
        broker, nodes = MemoryBroker(), []
        async with AsyncExitStack() as stack:
            for name, bench in zip(("alice", "bob"), benches, strict=True):
                dispatcher = Dispatcher(IDENTITIES[name], MemoryTransport(broker, name))
                own = borrowed_bench(BenchConfig(driver="simulated"), bench)
                nodes.append([await stack.enter_async_context(each) for each in (dispatcher, own)])
            await stack.enter_async_context(
                alongside(Follower(*nodes[1], [("alice", "bob")]).serve())
            )
            await asyncio.sleep(0)
            keep = [].append if envelopes is None else envelopes.append
            return await lead_run(
                *nodes[0], ["bob"], RunPlan.of(**options), lambda: nullcontext(keep)
            )

    return run_blocking(lead())
