"""A monitor's memory over many checks, and its pages over a long history."""

import statistics
import tempfile
import time
from pathlib import Path

import psutil

from benchmarks.figure import Figure
from framefree_monitor.board import Board
from framefree_monitor.history import DAY_S, open_history
from framefree_monitor.web import serving
from tests.support.faults import LINK, checked
from tests.support.network import Network, edit, fetch

CHECKS, WARM_CHECKS = 10_000, 1000
EVERY_S = 300
PAGES = ("/", "/link/alice/bob", "/check/1", "/metrics")


def memory_mb(folder):
    """Of a real monitor that is scraped all along. Two axes keep each check short."""
    with Network(folder / "net", "--state", "werner:0.97", "--frames", "aligned") as network:
        edit(network / "alice/node.toml", "frames =", 'axes = "zx"\nframes =')
        network.start("broker", "source", "bob", bob=["--axes", "zx"])
        port = network.monitor("alice", "--every", 0.01, "--pairs", 1000)
        process, warm_mb = psutil.Process(network.processes["alice"].pid), None
        while (checks := (network / "alice.out").read_bytes().count(b"\n")) < CHECKS:
            time.sleep(1)
            assert checks == 0 or all(fetch(port, page)[0] == 200 for page in PAGES)
            if checks >= WARM_CHECKS and warm_mb is None:
                warm_mb = process.memory_info().rss / 1e6
        return warm_mb, process.memory_info().rss / 1e6


def written(path, days):
    """The status changes every ten checks, so that events pile up too."""
    samples = [checked(state)[0] for state in ("werner:0.97", "werner:0.7")]
    now_s, checks = time.time(), days * DAY_S // EVERY_S
    with open_history(path, writable=True) as history, history.database:
        for number in range(checks):
            when = {"time_s": now_s - (checks - number) * EVERY_S, "fresh_s": 3 * EVERY_S}
            history.insert(samples[number // 10 % 2].model_copy(update=when))
    return Board(path, "alice", [LINK])


def page_ms(board, span):
    times = []
    with serving(board, "127.0.0.1", 0) as address:
        port = int(address.rstrip("/").rpartition(":")[2])
        for _ in range(60):
            start = time.perf_counter()
            assert fetch(port, f"/link/alice/bob?span={span}")[0] == 200
            times.append(time.perf_counter() - start)
    return 1000 * statistics.median(times)


def figures():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        day, year = written(folder / "day", 1), written(folder / "year", 365)
        rounds = [(page_ms(day, "day"), page_ms(year, "year")) for _ in range(5)]
        yield Figure(
            "a link's page over a day of checks, ms", statistics.median(d for d, _ in rounds)
        )
        ratio = statistics.median(year_ms / day_ms for day_ms, year_ms in rounds)
        yield Figure("a page over a year of them / that", ratio, at_most=2)
        yield Figure("a year of one link's history, MB", year.history.stat().st_size / 1e6)
        warm_mb, last_mb = memory_mb(folder)
    yield Figure(f"the monitor's memory after {WARM_CHECKS} checks, MB", warm_mb)
    yield Figure(f"its memory after {CHECKS:,} / that", last_mb / warm_mb, ".3f", at_most=1.05)
