"""The CPU time of a run among many at once on one Mosquitto, against that of a run alone.

Every node has its own folder, keys and connection. Those of one role share a process, so that
the benchmark fits a small machine.
"""

import asyncio
import multiprocessing
import statistics
import tempfile
from contextlib import AsyncExitStack, contextmanager
from pathlib import Path

import psutil

from benchmarks.figure import Figure
from benchmarks.size import by_size
from framefree_alice.acquisition.link_state import LinkState
from framefree_alice.planner import RunPlan
from framefree_node.folder import node_in, party_of
from framefree_node.jobs.follow import follow_from_folder
from framefree_node.jobs.lead import Series
from framefree_node.jobs.source import serve_source
from framefree_node.options import LightOptions, NodeOptions
from framefree_shared.channel.loops import run_blocking
from framefree_shared.channel.run_channel import no_record
from framefree_shared.config.node import LeaderConfig
from tests.support.network import Network

LINKS = by_size(12, 100)
RUNS = by_size(12, 200)  # a multiple of the links
ROUNDS = by_size(1, 3)
PLAN = RunPlan.of(strategy="survey")  # a check's run, which always has twelve settings


def serve(root, role, links, ready):
    """Run the sources or the followers of all links, in this process."""

    def one(n):
        def on_ready(_):
            ready.release()

        if role == "source":
            return serve_source(root / f"source-a{n}-b{n}", LightOptions(), NodeOptions(), on_ready)
        return follow_from_folder(
            root / f"b{n}", NodeOptions(), no_record, on_ready, lambda _: None
        )

    async def every():
        await asyncio.gather(*map(one, range(links)))

    run_blocking(every())


@contextmanager
def servers(root, links):
    """Start one process for the sources and one for the followers, and yield the two."""
    ready = multiprocessing.Semaphore(0)
    processes = [
        multiprocessing.Process(target=serve, args=(root, role, links, ready))
        for role in ("source", "follower")
    ]
    try:
        for process in processes:
            process.start()
        assert all(ready.acquire(timeout=60) for _ in range(2 * links))
        yield [psutil.Process(process.pid) for process in processes]
    finally:
        for process in processes:
            process.kill()
            process.join()


def spent(processes):
    """Return each process's CPU time so far, and the bytes that the broker has read."""
    used = {name: sum(process.cpu_times()[:2]) for name, process in processes.items()}
    return used | {"bytes": processes["broker"].io_counters().read_chars}


async def lead(root, links, runs, processes):
    """Lead all links. Return what one run takes of each process, and the broker's memory."""
    results = []

    async def series(runs_per_link):
        await asyncio.gather(
            *(
                Series(PLAN, runs_per_link, results.append).lead(
                    party.dispatcher, party.bench, [f"b{n}"], no_record, LinkState()
                )
                for n, party in enumerate(parties)
            )
        )

    async with AsyncExitStack() as stack:
        nodes = (node_in(root / f"a{n}", LeaderConfig) for n in range(links))
        parties = [await stack.enter_async_context(party_of(n, NodeOptions())) for n in nodes]
        await series(1)
        before = spent(processes)
        await series(runs // links)
        after, memory = spent(processes), processes["broker"].memory_info().rss
    assert sum(result.entangled for result in results) == runs + links
    return {name: (after[name] - before[name]) / runs for name in after} | {"memory": memory}


def costs(network, links, runs):
    """Return what a run costs while this many links share a fresh broker."""
    network.start("broker")
    (broker,) = psutil.Process(network.processes["broker"].pid).children()
    try:
        with servers(network.root, links) as (source, follower):
            nodes = {"leader": psutil.Process(), "follower": follower, "source": source}
            cost = run_blocking(lead(network.root, links, runs, nodes | {"broker": broker}))
    finally:
        network.processes["broker"].terminate()
        network.processes.pop("broker").wait()
    return cost | {"all": sum(cost[name] for name in (*nodes, "broker"))}


def figures(size):
    links, runs = LINKS[size], RUNS[size]
    sites = "".join(
        f'[site.a{n}]\n[site.b{n}]\n[[link]]\nparties = ["a{n}", "b{n}"]\n' for n in range(links)
    )
    with tempfile.TemporaryDirectory() as name, Network(Path(name) / "net", sites=sites) as network:
        rounds = [
            (costs(network, 1, runs), costs(network, links, runs)) for _ in range(ROUNDS[size])
        ]

    def median(figure):
        return statistics.median(figure(alone, among) for alone, among in rounds)

    yield Figure("CPU time of a run alone, ms", median(lambda alone, _: 1000 * alone["all"]))
    ratio = median(lambda alone, among: among["all"] / alone["all"])
    yield Figure(f"that of a run among {links} links / that", ratio, at_most=1.5)
    for name in ("leader", "follower", "source", "broker"):
        yield Figure(f"of which the {name}'s, ms", median(lambda _, among, n=name: 1000 * among[n]))
    yield Figure(
        "bytes into the broker for it, kB", median(lambda _, among: among["bytes"] / 1e3), ".0f"
    )
    growth = median(lambda alone, among: (among["memory"] - alone["memory"]) / (3 * links - 3))
    yield Figure("the broker's memory for each further node, kB", growth / 1e3)
