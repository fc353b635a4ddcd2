"""Nodes of different releases: other protocol versions, and other optional features."""

import asyncio

import pytest

import framefree as ff
from framefree_alice.leader import lead_run
from framefree_alice.planner import RunPlan
from framefree_shared.channel import connection
from framefree_shared.protocol import messages as m
from framefree_shared.protocol.envelope import seal, unseal
from framefree_shared.protocol.wire import pack, unpack
from tests.support.benches import BELL, ions, run_on
from tests.support.world import (
    IDENTITIES,
    TRUST,
    Broker,
    record_of,
    run,
    verified,
    virtually,
    world,
)


def greeting(name, peer, run_id, version):
    body = pack(("Hello", {"nonce": bytes(16), "parties": ("alice", "bob")}))
    return seal(IDENTITIES[name], "message", run_id, {peer: 0}, body, version=version)


def test_a_follower_of_version_2_is_found_out_at_once():
    def old_bob(sender, recipient, data):
        """He drops all but a greeting of his own version."""
        if (header := unseal(data, TRUST).header).version == 2:
            broker.inject("alice", greeting("bob", "alice", header.run, 2).data)
        return []

    async def lead():
        async with world(broker) as leader:
            with pytest.raises(ff.LinkError, match=r"bob .* version 2, and alice .* 3.*at bob"):
                await lead_run(*leader, ["bob"], RunPlan.of())
            return asyncio.get_running_loop().time()

    broker = Broker(old_bob)
    assert virtually(lead()) < 1


@pytest.mark.parametrize(("version", "older"), [(2, "alice"), (4, "bob")])
def test_a_caller_of_another_version_is_told_in_its_own(version, older, caplog):
    async def call():
        async with world(broker := Broker(lambda *_: [])):
            broker.inject("bob", greeting("alice", "bob", b"run", version).data)
            await asyncio.sleep(0.01)
        return broker.log

    ((_, _, data),) = virtually(call())
    answer, reason = (
        unseal(data, TRUST),
        f"bob speaks protocol version 3, and alice speaks version {version}. "
        f"Upgrade framefree at {older}.",
    )
    assert (answer.header.version, answer.header.sequence) == (version, 0)
    assert unpack(answer.body) == ("Abort", {"reason": reason})
    assert f"version {version}" in caplog.text


def test_a_probe_does_not_disturb_a_peer_of_this_version(caplog):
    def slow_start(sender, recipient, data):
        is_early = asyncio.get_running_loop().time() < 2 and unseal(data, TRUST).header.version == 3
        return [] if is_early else [(0, data)]

    assert run(broker := Broker(slow_start)).entangled
    assert any(unseal(data, TRUST).header.version == 2 for *_, data in broker.log)
    assert caplog.text == ""


def test_a_later_releases_features_and_greeting_break_nothing(monkeypatch):
    def later(message, encode=m.encode):
        fields = message.model_dump() | {"features": ("shots", "teleport"), "colour": "red"}
        return pack(("Hello", fields)) if isinstance(message, m.Hello) else encode(message)

    monkeypatch.setattr(connection, "encode", later)
    result = run(envelopes=(said := []))
    assert verified(record_of(said)) == [result]


def test_a_feature_is_used_only_if_all_know_it(monkeypatch):
    def init(self, identity, *others, usual=connection.Connection.__init__):
        monkeypatch.setattr(connection, "FEATURES", () if identity.name == "bob" else ("shots",))
        usual(self, identity, *others)

    monkeypatch.setattr(connection.Connection, "__init__", init)
    assert run(envelopes=(said := [])).entangled
    assert not any(b"shots_per_s" in envelope.body for envelope in said)
    with pytest.raises(ff.LinkError, match="framefree at bob lacks the protocol feature 'shots'"):
        run_on(ions(BELL))
