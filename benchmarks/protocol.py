"""What a setting costs between real processes, against a bare round trip on the same broker."""

import asyncio
import multiprocessing
import statistics
import tempfile
import time
from pathlib import Path

import aiomqtt
import psutil

from benchmarks.figure import Figure
from framefree.channel.loops import run_blocking
from framefree.channel.mqtt import NO_DELAY, QOS
from framefree.channel.topics import inbox_filter, topic
from framefree.files.credentials import client_tls
from framefree_broker.mosquitto import find_mosquitto
from tests.network import Network, json_lines

RUNS = 60
ROUND_TRIPS = 2000


def client(root, port, name):
    tls = client_tls(root / name, name)
    return aiomqtt.Client("127.0.0.1", port, tls_context=tls, socket_options=[NO_DELAY])


def echo(root, port, ready):
    async def serve():
        async with client(root, port, "bob") as bob:
            await bob.subscribe(inbox_filter("bob"), qos=1)
            ready.set()
            async for message in bob.messages:
                await bob.publish(topic("bob", "alice"), message.payload, qos=message.qos)

    run_blocking(serve())


async def round_trip_ms(network, qos):
    times = []
    async with asyncio.timeout(60), client(network.root, network.port, "alice") as alice:
        await alice.subscribe(inbox_filter("alice"), qos=qos)
        for _ in range(ROUND_TRIPS):
            start = time.perf_counter()
            await alice.publish(topic("alice", "bob"), bytes(200), qos=qos)
            await anext(alice.messages)
            times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times)


def bare_round_trips_ms(network):
    ready = multiprocessing.Event()
    peer = multiprocessing.Process(target=echo, args=(network.root, network.port, ready))
    peer.start()
    try:
        ready.wait(30)
        return {qos: run_blocking(round_trip_ms(network, qos)) for qos in (0, 1)}
    finally:
        peer.kill()
        peer.join()


def run_series(network):
    """Milliseconds a setting, with all else that a run does shared out; and peak memory."""
    network.start("source", "bob", source=["--state", "product"])
    options = ("--strategy", "tree", "--json", "--record", network / "runs.ffr")
    network.launch("alice", "--runs", 100_000, *options)
    marks = []
    for runs in (5, 5 + RUNS):
        lines = network.wait_for("alice.out", "\n", runs).rpartition("\n")[0]
        marks.append((time.perf_counter(), lines))
    (start, before), (stop, after) = marks
    settings = sum(run["settings"] for run in json_lines(after[len(before) + 1 :]))
    nodes = {
        name: psutil.Process(network.processes[name].pid) for name in ("alice", "bob", "source")
    }
    return 1000 * (stop - start) / settings, {name: peak_mb(node) for name, node in nodes.items()}


def peak_mb(process):
    status = Path(f"/proc/{process.pid}/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    return process.memory_info().rss / 1e6


def figures():
    if find_mosquitto() is None:
        raise SystemExit("This benchmark needs Mosquitto: apt install mosquitto")
    with tempfile.TemporaryDirectory() as folder, Network(Path(folder)) as network:
        network.start("broker")
        bare_ms = bare_round_trips_ms(network)
        setting_ms, memory_mb = run_series(network)
    for qos, ms in bare_ms.items():
        yield Figure(f"bare round trip, Mosquitto with TLS, QoS {qos}, ms", ms)
    yield Figure("one setting of 4000 pairs, simulated light included, ms", setting_ms)
    for qos, ms in bare_ms.items():
        target = 30 if qos == QOS else None
        yield Figure(f"one setting / bare round trip at QoS {qos}", setting_ms / ms, at_most=target)
    for name, mb in memory_mb.items():
        yield Figure(f"peak memory of {name}, MB", mb, at_most=150)
