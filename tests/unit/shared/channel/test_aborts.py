"""What the leader learns, and keeps on the screen, when a run ends early."""

import asyncio
import signal

import pytest

from framefree_monitor.diagnosis import diagnose_failure
from framefree_shared.bench.receiver import Receiver
from framefree_shared.channel.connection import error_for
from framefree_shared.config.health import AlarmThresholds
from framefree_shared.errors import DeviceError, LinkError, NoLock, PeerDown, Saturated
from framefree_shared.protocol import messages as m
from framefree_shared.protocol.wire import pack
from tests.support.network import invoke
from tests.support.world import run


@pytest.mark.parametrize(
    ("at_bob", "kind", "told", "diagnosis"),
    [
        (asyncio.CancelledError(), PeerDown, "stopped", "peer down"),
        (DeviceError("The mount jammed."), DeviceError, "jammed", "unknown"),
        (Saturated("Too bright."), Saturated, "bright", "background light"),
        (NoLock("No peak."), NoLock, "peak", "no clock lock"),
        (KeyError("private"), LinkError, r"fault in framefree at bob \(KeyError\)", "unknown"),
        (OSError(24, "Too many open files"), LinkError, "open files", "unknown"),
        (LinkError("it was stopped."), LinkError, "stopped", "unknown"),
    ],
)
def test_bobs_error_keeps_its_kind_at_alice(monkeypatch, at_bob, kind, told, diagnosis):
    async def fail(*_):
        raise at_bob

    monkeypatch.setattr("framefree_bob.follower.answer_requests", fail)
    with pytest.raises(LinkError, match=f"bob ended the run: .*{told}") as caught:
        run()
    assert type(caught.value) is kind
    assert (
        diagnose_failure(caught.value, ["alice", "bob"], AlarmThresholds(), None).diagnosis
        == diagnosis
    )


@pytest.mark.parametrize("code", [{}, {"code": "from-the-future"}])
def test_an_abort_without_a_known_code_is_a_general_fault(code):
    abort = m.decode(pack(("Abort", {"reason": "it was stopped."} | code)), [m.Abort])
    assert type(error_for(abort, "bob")) is LinkError


def jam():
    raise DeviceError("The mount jammed.")


@pytest.mark.parametrize("options", [(), ("--json",), ("--runs", 2)])
@pytest.mark.parametrize("mishap", [jam, lambda: signal.raise_signal(signal.SIGINT)])
def test_a_run_that_is_cut_short_leaves_its_settings(monkeypatch, mishap, options):
    point, moves = Receiver.set_basis, []

    async def third_setting_fails(self, *arguments, **named):
        moves.append(self)
        if len(moves) == 5:
            mishap()
        return await point(self, *arguments, **named)

    monkeypatch.setattr(Receiver, "set_basis", third_setting_fails)
    done = invoke("simulate", "--state", "product", "--strategy", "tree", "--seed", 1, *options)
    assert isinstance(done.exception, DeviceError) if mishap is jam else done.exit_code == 130
    shown, other = (done.stderr, done.stdout) if "--json" in options else (done.stdout, done.stderr)
    assert ("cut short" in shown, shown.count(" ± "), other) == (True, 2, "")
