"""A failed write loses at most its own run, and never a verdict."""

import errno
import io
import os
import sys
from contextlib import suppress
from pathlib import Path

import pytest

import framefree as ff
from framefree_alice.leader import lead_run
from framefree_alice.planner import RunPlan
from framefree_node.jobs.lead import Recording
from framefree_shared.errors import NotRecorded
from framefree_shared.formats import records
from tests.support.network import framefree, invoke, json_lines
from tests.support.world import TRUST, Broker, record_of, run, verified, virtually, world

TINY = ("--strategy", "tree", "--pairs", 100, "--seed", 1)


class Disk:
    """Gives records `room` bytes each. Like a real disk, it takes the part of a write that fits."""

    def __init__(self, monkeypatch):
        self.room, self.can_truncate = 10**9, True
        disk, usual = self, Path.open

        class File(io.FileIO):
            def write(self, data):
                if self.tell() >= disk.room:
                    raise full()
                return super().write(data[: disk.room - self.tell()])

            def truncate(self, size):
                if not disk.can_truncate:
                    raise OSError(errno.EIO, os.strerror(errno.EIO))
                return super().truncate(size)

        def opened(path, mode="r", *others, **options):
            if path.suffix == ".ffr" and mode != "rb":
                return File(path, mode)
            return usual(path, mode, *others, **options)

        monkeypatch.setattr(Path, "open", opened)
        monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def full(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.fixture
def disk(monkeypatch):
    return Disk(monkeypatch)


@pytest.fixture(scope="module")
def series():
    """The messages of three tiny runs."""
    runs = [[], [], []]
    for seed, envelopes in enumerate(runs):
        run(seed=seed, envelopes=envelopes, pairs=4, max_settings=1)
    return runs


def write(recorder, envelopes):
    with recorder() as writer:
        for envelope in envelopes:
            writer(envelope)


def test_a_disk_that_fills_at_any_byte_leaves_exactly_the_earlier_runs(disk, series, tmp_path):
    path = tmp_path / "runs.ffr"
    wholes = [b"", record_of(series[0]), record_of(series[0] + series[1])]
    assert [len(verified(whole)) for whole in wholes[1:]] == [1, 2]
    for disk.room in [
        *range(0, len(wholes[2]), 3),
        *(len(w) + n for w in wholes[1:] for n in (-1, 0)),
    ]:
        recording = Recording(path, overwrite=True)
        with suppress(NotRecorded):
            for envelopes in series[:2]:
                write(recording.recorder(), envelopes)
        fitting = sum(len(whole) <= disk.room for whole in wholes[1:])
        assert path.read_bytes() == wholes[fitting]
        assert (recording.runs_kept, recording.runs_missing) == (fitting, int(fitting < 2))


@pytest.mark.parametrize("lost", [0, 1])
def test_later_runs_are_recorded_once_there_is_room(disk, series, tmp_path, lost):
    recorder = Recording(path := tmp_path / "runs.ffr").recorder(TRUST)
    for number, envelopes in enumerate(series):
        if number == lost:
            disk.room = 100 + lost * len(record_of(series[0]))
            with pytest.raises(NotRecorded, match=r"No space left.*Free some space"):
                write(recorder, envelopes)
        else:
            disk.room = 10**9
            write(recorder, envelopes)
    expected = verified(record_of(series[1 - lost] + series[2]))
    assert ff.verify(path, trust=f"{path}.keys") == expected


def test_nothing_is_added_behind_a_write_that_could_not_be_undone(disk, series, tmp_path):
    recorder = Recording(path := tmp_path / "runs.ffr").recorder(TRUST)
    write(recorder, series[0])
    disk.room, disk.can_truncate = path.stat().st_size + 500, False
    with pytest.raises(NotRecorded, match="No space"):
        write(recorder, series[1])
    torn, disk.room = path.read_bytes(), 10**9
    with pytest.raises(NotRecorded, match="could not be undone"):
        write(recorder, series[2])
    assert path.read_bytes() == torn
    assert len(ff.verify(path, trust=f"{path}.keys")) == 1


def test_no_run_is_written_before_its_keys(series, tmp_path, monkeypatch):
    recorder = Recording(path := tmp_path / "runs.ffr").recorder(TRUST)
    usual = Path.write_bytes
    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_bytes", lambda path, data: full(usual(path, data[:20])))
        with pytest.raises(NotRecorded, match=r"runs.ffr.keys.*Free some space"):
            write(recorder, series[0])
    assert not path.exists()
    write(recorder, series[1])
    assert ff.verify(path, trust=f"{path}.keys") == verified(record_of(series[1]))


def test_a_spool_file_that_fails_in_a_run_leaves_its_verdict(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "_MOST_IN_MEMORY", 2000)
    recorder = Recording(tmp_path / "runs.ffr").recorder()
    monkeypatch.setattr("tempfile.TemporaryFile", lambda **_: full())

    async def lead():
        async with world(Broker()) as (dispatcher, bench):
            return await lead_run(dispatcher, bench, ["bob"], RunPlan.of(strategy="tree"), recorder)

    result = virtually(lead())
    assert (result.entangled, result.signed_by) == (True, ["alice", "bob"])
    assert "missing from the record" in result.warnings[-1]


def test_a_series_prints_the_verdicts_that_it_could_not_record(disk, tmp_path):
    disk.room = 0
    done = invoke("simulate", *TINY, "--runs", 3, "--record", tmp_path / "runs.ffr")
    assert [f"Run {n}, not recorded: " in done.stdout for n in (1, 2, 3)] == [True] * 3
    assert "To check the record" not in done.stdout
    assert "permissions" not in done.stdout
    assert done.exception.exit_status == 3
    assert "3 of 3 runs are missing from the record" in str(done.exception)


def size_limit(most):
    resource = pytest.importorskip("resource")
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (most, most))


def test_a_real_size_limit_keeps_the_earlier_runs_and_every_verdict(tmp_path):
    path, command = tmp_path / "runs.ffr", ("simulate", *TINY, "--runs", 4, "--json", "--record")
    expected = json_lines(invoke(*command, path).stdout)
    limit = size_limit(path.stat().st_size * 6 // 10)
    done = framefree(*command, path, "--overwrite", preexec_fn=limit)
    printed = json_lines(done.stdout)
    kept = [each for each in printed if "ulimit -f" not in "".join(each["warnings"])]
    assert [each["steps"] for each in printed] == [each["steps"] for each in expected]
    assert 0 < len(kept) < 4
    assert (done.returncode, f"{4 - len(kept)} of 4 runs" in done.stderr) == (3, True)
    assert [each.to_dict() for each in ff.verify(path, trust=f"{path}.keys")] == kept


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can limit another process")
def test_bob_lead_and_check_go_on_without_their_records(network, disk, tmp_path):
    import resource

    network.start("broker")
    network.start("source", "bob", bob=("--record", bobs := tmp_path / "bob.ffr"))
    pid, hard = network.processes["bob"].pid, resource.getrlimit(resource.RLIMIT_FSIZE)[1]
    resource.prlimit(pid, resource.RLIMIT_FSIZE, (3000, hard))
    disk.room = 10
    result = ff.lead(network / "alice", record=tmp_path / "alice.ffr")
    assert result.entangled
    assert "Free some space" in result.warnings[-1]
    assert "ENTANGLED" in network.wait_for("bob.out", "missing from the record")

    resource.prlimit(pid, resource.RLIMIT_FSIZE, (hard, hard))
    done = invoke("check", network / "alice", "--record", tmp_path / "check.ffr", "--json")
    (found,) = json_lines(done.stdout)
    assert (done.exit_code, found["diagnosis"]) in ((0, "healthy"), (1, "rotated"))
    assert "missing from the record" in found["warnings"][-1]
    network.wait_for("bob.out", "ENTANGLED", times=2)
    assert [each.strategy for each in ff.verify(bobs, trust=network / "bob")] == ["survey"]
