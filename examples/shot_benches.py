"""Two networked nodes that measure numbered shots, as trapped ions give: python shot_benches.py DIR

Run `framefree init DIR` and `framefree broker DIR/broker` first. In a real network, each node runs
its half of `main` on its own machine, with a bench that drives its own trap.
"""

import asyncio
import sys
import threading
from pathlib import Path

import numpy as np

import framefree as ff

SPINS = {}  # of the ions whose partners have been measured, by shot
NATURE = threading.Lock()


class Ion:
    """A simulated ion, which is one half of a singlet. Its readout favours + by 3%."""

    tolerance_deg = 0.5
    simulated = True

    def __init__(self, seed):
        self.rng, self.shot = np.random.default_rng(seed), 0

    def next_shot(self):
        return self.shot

    def measure(self, shots, axes):
        self.shot = shots.stop
        with NATURE:
            return [self.read_out(shot, axis) for shot, axis in zip(shots, axes, strict=True)]

    def read_out(self, shot, axis):
        outcome = 1 if self.rng.random() < (1 + axis @ SPINS.get(shot, (0, 0, 0))) / 2 else -1
        SPINS[shot] = -outcome * axis
        return 1 if self.rng.random() < 0.03 else outcome


def show(so_far):
    print(f"{so_far.steps[-1].name}: {so_far.steps[-1].correlation:+.2f}")


async def main(folder):
    at_alice, (at_bob,) = await asyncio.gather(
        ff.lead_async(folder / "alice", bench=Ion(1), pairs=200, on_step=show),
        ff.follow_async(folder / "bob", bench=Ion(2), runs=1),
    )
    print(f"Alice: {at_alice.verdict}. Bob: {at_bob.verdict}. It took {at_alice.pairs} shots.")


# MQTT needs this kind of loop, which is not the default on Windows.
with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
    runner.run(main(Path(sys.argv[1])))
