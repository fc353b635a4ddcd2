"""No fault of a history hides an alarm, and no damaged row hides another."""

import asyncio
import json
import re
import sqlite3
from contextlib import closing, contextmanager
from pathlib import Path

import pytest

from framefree_monitor.board import Board
from framefree_monitor.export import csv_pieces
from framefree_monitor.health import health_of
from framefree_monitor.history import open_history
from framefree_monitor.status import checked_status, signed_status
from framefree_monitor.store import CheckupStore
from framefree_monitor.web import serving
from framefree_node.service import requests
from framefree_shared.errors import InputError
from tests.support.faults import LINK
from tests.support.network import fetch, invoke
from tests.support.samples import checkup
from tests.support.world import IDENTITIES, TRUST


@pytest.fixture
def store(tmp_path, monkeypatch):
    """Alice's store in her folder, as after a restart, with five healthy checks."""
    monkeypatch.setattr("framefree_monitor.store._WAIT_S", 0.01)
    monkeypatch.setattr("framefree_monitor.board._WAIT_S", 0.01)
    assert invoke("init", tmp_path / "net").exit_code == 0
    path = tmp_path / "net/alice/history.sqlite"
    with open_history(path, writable=True) as history:
        for ago_s in range(5, 0, -1):
            history.add(checkup(ago_s=ago_s), 400)
    store = CheckupStore(path, "alice", 400)
    store.begin()
    return store


@contextmanager
def dashboard(store):
    with serving(Board(store, "alice", [LINK]), "127.0.0.1", 0) as address:
        yield lambda route: fetch(int(address.rstrip("/").rpartition(":")[2]), route)


def latest_beside(store):
    """What `check --latest` gives while the store's node runs."""

    async def serve():
        async with requests.taking_requests(store.path.parent, store):
            return await asyncio.to_thread(invoke, "check", store.path.parent, "--latest")

    return asyncio.run(serve())


def stored(store):
    with open_history(store.path) as history:
        return [entry.checkup.status for entry in history.every(None)]


def execute(path, script):
    sqlite3.connect(path).executescript(script).connection.close()


@contextmanager
def connections_with(script):
    def connect(*arguments, **options):
        return usual(*arguments, **options).executescript(script).connection

    usual = sqlite3.connect
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("framefree_monitor.history.sqlite3.connect", connect)
        yield


@contextmanager
def locked(path, script="BEGIN IMMEDIATE"):
    with closing(sqlite3.connect(path)) as other:
        other.executescript(script)
        yield


@contextmanager
def overwritten(path, start):
    whole = path.read_bytes()
    path.write_bytes(whole[:start].ljust(len(whole), b"\xa5"))
    yield
    path.write_bytes(whole)


@contextmanager
def read_only(path):
    """SQLite will not write a file whose 19th byte is above 2. Permissions would not stop root."""
    whole = path.read_bytes()
    path.write_bytes(whole[:18] + b"\3" + whole[19:])
    yield
    path.write_bytes(whole)


@contextmanager
def full(path):
    with closing(sqlite3.connect(path)) as database:
        (pages,) = database.execute("PRAGMA page_count").fetchone()
    with connections_with(f"PRAGMA max_page_count = {max(pages, 20)}"):
        yield


FAULTS = {
    "full": (full, "disk is full"),
    "read-only": (read_only, "readonly"),
    "locked": (locked, "Close the program"),
    "locked against readers": (
        lambda path: locked(path, "PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE"),
        "Close the program",
    ),
    "damaged pages": (lambda path: overwritten(path, 4096), "Move the file"),
    "damaged header": (lambda path: overwritten(path, 0), "Move the file"),
}


@pytest.mark.parametrize("name", FAULTS)
def test_an_alarm_is_shown_with_the_failure_to_store_it_and_is_stored_later(store, name):
    fault, told = FAULTS[name]
    with fault(store.path), dashboard(store) as get:
        alarms = next(n for n in range(1, 99) if store.keep(checkup("product")).history_faults)
        sent = checked_status(signed_status(store.latest(LINK.key), IDENTITIES["alice"]), TRUST)
        assert (sent.status, told in health_of(sent).to_dict()["warnings"][-1]) == (
            "critical",
            True,
        )
        done = latest_beside(store)
        assert (done.exit_code, told in done.stdout) == (2, True)
        for route in ("/", "/link/alice/bob", "/latest.json"):
            status, text = get(route)
            assert (status, "depolarised" in text, text.count(told)) == (200, True, 1)
        metrics = get("/metrics")[1]
        assert re.search(r'link_status{.*"critical"} 1', metrics)
        assert re.search(r"link_history_fault{.*} 1", metrics)
    assert store.keep(checkup()).history_faults == []
    assert stored(store) == ["ok"] * 5 + ["critical"] * alarms + ["ok"]


def test_another_node_shows_the_leaders_fault_beside_its_own(store, tmp_path):
    central = CheckupStore(tmp_path / "central.sqlite", "central", 400)
    central.begin()
    with locked(store.path):
        sent = store.keep(checkup("product"))
    with dashboard(central) as get:
        central.keep(checkup())
        assert re.search(r"link_history_fault{.*} 0", get("/metrics")[1])
        central.keep(sent)
        assert re.search(r"link_history_fault{.*} 1", get("/metrics")[1])
        assert "at alice cannot be written" in get("/check/2")[1]
        with locked(central.path):
            central.keep(sent)
        assert re.findall(r"at (\w+) cannot be written", get("/")[1]) == ["central", "alice"]


def test_a_node_starts_on_a_damaged_history_but_not_on_a_wrong_path(store):
    with overwritten(store.path, 0):
        store.begin()
        with dashboard(store) as get:
            assert "cannot be written" in get("/")[1]
            assert get("/history.csv")[0] == 503
    with pytest.raises(InputError, match="a folder that exists"):
        CheckupStore(store.path.parent / "typo/history", "alice", 1).begin()


def test_a_node_that_starts_on_a_full_disk_can_still_be_asked(store, monkeypatch, tmp_path):
    monkeypatch.setattr(requests, "_IN_MEMORY", tmp_path)
    for name in ("monitor.address.new", "history.sqlite.address.new"):
        store.path.with_name(name).mkdir()  # so neither address can be written
    with locked(store.path):
        store.keep(checkup("product"))
    assert latest_beside(store).exit_code == 2


@pytest.mark.parametrize("remove", [Path.unlink, lambda path: path.write_bytes(b"")])
def test_a_deleted_history_is_begun_again_with_a_warning(store, remove, caplog):
    store.keep(checkup())
    remove(store.path)
    with dashboard(store) as get:
        assert re.search("it is gone.*healthy", get("/")[1], re.DOTALL)
    assert "a new one is begun" in store.keep(checkup("product")).history_faults[0]
    assert "a new one is begun" in caplog.text
    assert store.keep(checkup()).history_faults == []
    assert stored(store) == ["critical", "ok"]


@pytest.mark.parametrize("number", [1, 3, 5])
def test_every_reader_skips_a_check_with_a_flipped_bit(store, number, caplog):
    with open_history(store.path) as history:
        query = "SELECT checkup FROM checks WHERE id = ?"
        (packed,) = history.database.execute(query, (number,)).fetchone()
    data = bytearray(store.path.read_bytes())
    data[data.index(packed) + 200] ^= 4
    store.path.write_bytes(data)
    told = f"skipped: check {number}."
    assert len("".join(csv_pieces(store.path, None)).splitlines()) == 1 + 4
    assert told in caplog.text
    done = invoke("check", store.path.parent, "--latest")
    assert (done.exit_code, told in done.stdout) == (0, number == 5)
    with dashboard(store) as get:
        status, page = get("/link/alice/bob")
        assert (status, told in page) == (200, True)
        assert json.loads(get("/latest.json")[1])["status"] == "ok"
        assert (get("/metrics")[0], get(f"/check/{number}")[0]) == (200, 404)
    assert store.latest(LINK.key).status == "ok"
    assert store.keep(checkup("product")).history_faults == []


def test_a_damaged_page_loses_only_its_own_checks(store):
    with open_history(store.path) as history:
        (packed,) = history.database.execute("SELECT checkup FROM checks").fetchone()
    data = bytearray(store.path.read_bytes())
    data[data.rindex(packed) // 4096 * 4096] = 0xFF  # the kind of page
    store.path.write_bytes(data)
    assert 1 <= len(stored(store)) < 5


@pytest.mark.parametrize(
    ("damage", "route"),
    [
        ("buckets SET high = 7 WHERE figure = 'rank'", "/link/alice/bob"),
        ("buckets SET total = 1e999 WHERE figure = 'singles_a_hz'", "/link/alice/bob"),
        ("buckets SET checks = 0 WHERE figure = 'qber'", "/link/alice/bob"),
        ("buckets SET low = CAST(x'ff' AS TEXT) WHERE figure = 'qber'", "/link/alice/bob"),
        ("checks SET checkup = 3, time_s = 'x' WHERE id = 1", "/link/alice/bob"),
        ("tallies SET checks = 'x'", "/metrics"),
    ],
)
def test_a_damaged_summary_is_skipped(store, damage, route, caplog):
    execute(store.path, f"UPDATE {damage}")
    with dashboard(store) as get:
        status, text = get(route)
    assert (status, "healthy" in text, "were skipped" in caplog.text) == (200, True, True)
