"""What a setting costs between real processes, against a bare round trip on the same broker."""

import asyncio
import multiprocessing
import statistics
import tempfile
import time
from itertools import pairwise
from pathlib import Path

import aiomqtt

from benchmarks.figure import Figure
from benchmarks.meters import peak_mb
from benchmarks.size import by_size
from framefree_alice.planner import RunPlan
from framefree_broker.mqtt.mosquitto import find_mosquitto
from framefree_node.jobs.lead import Series, lead_from_folder
from framefree_node.options import NodeOptions
from framefree_shared.channel.loops import run_blocking
from framefree_shared.channel.run_channel import no_record
from framefree_shared.channel.sockets import NO_DELAY
from framefree_shared.channel.topics import topic
from framefree_shared.config.certificates import client_tls
from tests.support.network import Network

ROUNDS = by_size(2, 5)
RUNS = 20
ROUND_TRIPS = 1000


def client(root, port, name):
    """Return a bare MQTT client with a node's certificate."""
    tls = client_tls(root / name, name)
    return aiomqtt.Client("127.0.0.1", port, tls_context=tls, socket_options=[NO_DELAY])


def echo(root, port, ready):
    """Send each of Bob's messages straight back to Alice."""

    async def serve():
        async with client(root, port, "bob") as bob:
            await bob.subscribe(topic("+", "bob"), qos=1)
            ready.set()
            async for message in bob.messages:
                await bob.publish(topic("bob", "alice"), message.payload, qos=message.qos)

    run_blocking(serve())


async def round_trip_ms(network, qos):
    """Return the median time in which a small message comes back from the echo."""
    times = []
    async with asyncio.timeout(60), client(network.root, network.port, "alice") as alice:
        await alice.subscribe(topic("+", "alice"), qos=qos)
        for _ in range(ROUND_TRIPS):
            start = time.perf_counter()
            await alice.publish(topic("alice", "bob"), bytes(200), qos=qos)
            await anext(alice.messages)
            times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times)


def bare_round_trips_ms(network):
    """Return the time of a round trip without framefree, for each QoS."""
    ready = multiprocessing.Event()
    peer = multiprocessing.Process(target=echo, args=(network.root, network.port, ready))
    peer.start()
    try:
        ready.wait(30)
        return {qos: run_blocking(round_trip_ms(network, qos)) for qos in (0, 1)}
    finally:
        peer.kill()
        peer.join()


def run_ms(network, settings):
    """Return the median time of a run. On a product state, it takes all these settings."""
    ends = []
    plan = RunPlan.of(strategy="tree", max_settings=settings)
    series = Series(plan, RUNS, lambda result: ends.append(time.perf_counter()))
    run_blocking(lead_from_folder(network / "alice", series, NodeOptions(), no_record))
    return 1000 * statistics.median(b - a for a, b in pairwise(ends))


def one_round(network):
    """Return the times of the bare round trips, and the time that one more setting takes."""
    bare_ms = bare_round_trips_ms(network)
    network.start("bob")
    setting_ms = (run_ms(network, 9) - run_ms(network, 1)) / 8
    network.kill("bob")
    return bare_ms, setting_ms


def peak_memory_mb(network):
    """Return each node's peak memory during a recorded series of runs."""
    network.start("bob")
    network.launch("alice", "--runs", 1000, "--json", "--record", network / "runs.ffr")
    network.wait_for("alice.out", "\n", times=RUNS)
    return {name: peak_mb(network.processes[name].pid) for name in ("alice", "bob", "source")}


def figures(size):
    if find_mosquitto() is None:
        raise SystemExit("This benchmark needs Mosquitto: apt install mosquitto")
    with tempfile.TemporaryDirectory() as folder, Network(Path(folder)) as network:
        network.start("broker", "source", source=["--state", "product"])
        rounds = [one_round(network) for _ in range(ROUNDS[size])]
        memory_mb = peak_memory_mb(network)
    setting_ms = statistics.median(ms for _, ms in rounds)
    yield Figure("one more setting of 4000 pairs, simulated light included, ms", setting_ms)
    for qos in (0, 1):
        ratio = statistics.median(ms / bare_ms[qos] for bare_ms, ms in rounds)
        yield Figure(f"that / a bare round trip through Mosquitto with TLS, QoS {qos}", ratio)
    for name, mb in memory_mb.items():
        yield Figure(f"peak memory of {name}, MB", mb, at_most=150)
