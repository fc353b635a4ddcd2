"""Two live nodes on bright light, over Mosquitto. The source shares their two cores."""

import os
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import psutil

from benchmarks.figure import Figure
from benchmarks.meters import peak_mb
from benchmarks.size import by_size
from framefree_alice.planner import RunPlan
from framefree_node.jobs.lead import Series, lead_from_folder
from framefree_node.options import NodeOptions
from framefree_shared.channel.loops import run_blocking
from framefree_shared.protocol import messages as m
from tests.support.network import Network

PAIRS = 600_000
ROUNDS = by_size(1, 2)


def cpu_s(pids):
    """Return the CPU time so far of this process and the given ones together."""
    return sum(sum(psutil.Process(pid).cpu_times()[:2]) for pid in (os.getpid(), *pids))


def lead(folder, pairs, others):
    """Lead one block. Return its time, its CPU time, its light, Bob's clicks and Alice's memory.

    The source leaps ahead on request, so the block goes as fast as the nodes can.
    """
    marks, light_s, clicks = [], [], []

    def writer(envelope):
        if envelope.header.sequence and len(envelope.body) < 999:
            message = m.decode(envelope.body, m.Message.__subclasses__())
            if isinstance(message, m.StartBlock | m.Conclude):
                marks.append(np.array([time.perf_counter(), cpu_s(others)]))
            if isinstance(message, m.Count):
                light_s.extend((stop - start) / 1e12 for start, stop in message.windows_ps)
        elif b"ClickTimes" in envelope.body[:16]:
            clicks.append(m.decode(envelope.body, [m.ClickTimes]).count)

    plan = RunPlan.of(strategy="tree", pairs=pairs, max_settings=1)
    run_blocking(
        lead_from_folder(
            folder,
            Series(plan, 1, lambda result: None),
            NodeOptions(),
            lambda: nullcontext(writer),
        )
    )
    return *(marks[1] - marks[0]), sum(light_s), sum(clicks), peak_mb(os.getpid())


def figures(size):
    runs = []
    with (
        tempfile.TemporaryDirectory() as folder,
        Network(Path(folder), "--scenario", "bright") as network,
    ):
        network.start("broker", "source")
        for pairs in (PAIRS, 10 * PAIRS) * ROUNDS[size]:
            network.start("bob")
            (broker,) = psutil.Process(network.processes["broker"].pid).children()
            others = broker.pid, network.processes["bob"].pid
            with ProcessPoolExecutor(1, get_context("spawn")) as alice:
                run = alice.submit(lead, network / "alice", pairs, others).result()
            network.wait_for("bob.out", "\n")
            runs.append((*run, peak_mb(network.processes["bob"].pid)))
            network.kill("bob")
    short_s, _, _, _, *short_mb = np.mean(runs[::2], axis=0)
    long_s, busy_s, light_s, clicks, *long_mb = np.mean(runs[1::2], axis=0)
    yield Figure(
        "Bob's clicks sent for each second of light, millions", clicks / light_s / 1e6, at_least=2
    )
    # They take turns, so without the simulator a second of light takes at most this sum.
    yield Figure(
        "CPU time of Alice, Bob and the broker / time of the light", busy_s / light_s, at_most=1
    )
    yield Figure("time taken / time of the light, simulating it included", long_s / light_s)
    yield Figure("ten times the data: time", long_s / short_s, at_most=12)
    for name, short, long in zip(("Alice", "Bob"), short_mb, long_mb, strict=True):
        yield Figure(
            f"ten times the data: {name}'s peak memory, from {short:.0f} MB",
            long / short,
            at_most=1.2,
        )
