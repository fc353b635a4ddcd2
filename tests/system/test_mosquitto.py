"""Separate processes, a real Mosquitto, mutual TLS, and folders that `init` wrote."""

import asyncio
import shutil
import signal
import ssl

import aiomqtt
import pytest

import framefree as ff
from framefree_shared.channel.mqtt import BrokerAddress, MqttTransport
from framefree_shared.config.certificates import client_tls
from tests.support.network import Network, edit, framefree, invoke, json_lines


@pytest.fixture
def foreign(tmp_path):
    return Network(tmp_path / "foreign")


def client(network, name):
    return aiomqtt.Client("127.0.0.1", network.port, tls_context=client_tls(network / name, name))


def test_a_run_is_signed_by_both_and_a_third_party_verifies_it(network, tmp_path):
    network.start("broker", "source", "bob", bob=["--json", "--record", tmp_path / "bob.ffr"])
    done = framefree("alice", network / "alice", "--json", "--record", tmp_path / "alice.ffr")
    assert done.returncode == 0
    (alices,) = json_lines(done.stdout)
    assert alices["verdict"] == "entangled"
    assert json_lines(network.wait_for("bob.out", "\n")) == [alices]
    record = (tmp_path / "alice.ffr").read_bytes()
    assert record == (tmp_path / "bob.ffr").read_bytes()

    checked = invoke("verify", tmp_path / "alice.ffr", "--trust", network / "source", "--json")
    assert (checked.exit_code, json_lines(checked.stdout)) == (0, [alices])
    (tmp_path / "alice.ffr").write_bytes(record[:900] + bytes([record[900] ^ 1]) + record[901:])
    checked = framefree("verify", tmp_path / "alice.ffr", "--trust", network / "source", "--json")
    assert checked.returncode == 1
    assert json_lines(checked.stdout)[0]["verdict"] == "inconclusive"

    assert ff.lead(network / "alice", strategy="schmidt").entangled
    for name in ("bob", "source", "broker"):
        network.processes[name].send_signal(signal.SIGTERM)
        assert network.processes[name].wait(20) == 0


def test_runs_go_on_through_a_restart_of_the_broker(network):
    network.start("broker", "source", "bob")
    alice = network.launch("alice", "--runs", 20, "--strategy", "tree", "--json")
    network.wait_for("alice.out", "\n", times=2)
    network.kill("broker")
    network.wait_for("alice.log", "Lost the broker")
    network.start("broker")
    assert alice.wait(100) == 0
    assert len(json_lines((network / "alice.out").read_text())) == 20


def test_a_killed_peer_is_a_fault_and_the_next_run_works(network):
    network.start("broker", "source", "bob")
    alice = network.launch("alice", "--runs", 10_000, "--json", "--timeout", 2)
    network.wait_for("alice.out", "\n")
    network.kill("bob")
    assert alice.wait(30) == 3
    assert "No answer from bob" in (network / "alice.log").read_text()
    network.start("bob")
    assert ff.lead(network / "alice").entangled


def test_bob_refuses_by_his_policy_and_says_what_he_needs(network):
    edit(network / "bob/node.toml", "# max_alpha", "max_alpha")
    edit(
        network / "bob/node.toml",
        "# min_tol",
        "max_pairs = 5000\nmax_detector_ratio = 0.99\nmin_tol",
    )
    network.start("broker", "source", "bob")
    needs = (
        "`alpha=1e-06` or less, `tolerance_deg=0.7` or more, `detector_ratio=0.99`.*`pairs=5000`"
    )
    with pytest.raises(ff.LinkError, match=needs):
        ff.lead(network / "alice", alpha=0.05, pairs=6000)
    assert ff.lead(network / "alice", tolerance_deg=1, detector_ratio=0.99).entangled


async def test_retained_junk_and_an_old_runs_requests_move_nothing(network, tmp_path):
    network.start("broker", "source", "bob")
    ff.lead(network / "alice", record=tmp_path / "old.ffr")
    network.kill("bob")
    rest, messages = (tmp_path / "old.ffr").read_bytes().partition(b"\n")[2], []
    while rest:
        end = 4 + int.from_bytes(rest[:4], "big")
        messages.append(rest[4:end])
        rest = rest[end:]
    async with client(network, "alice") as alice:
        await alice.publish("framefree/alice/to/bob", messages[0], qos=1, retain=True)
        network.start("bob")
        for payload in [*messages, b"", b"junk", bytes(2_000_000)]:
            await alice.publish("framefree/alice/to/bob", payload, qos=1)
    assert ff.lead(network / "alice").entangled
    assert network.wait_for("bob.out", "\n").count("ENTANGLED") == 1


@pytest.mark.parametrize(
    "rule", ["topic write framefree/bob/to/bob", "topic read framefree/bob/to/bob"]
)
def test_a_denying_access_list_fails_the_start_and_names_the_topic(network, rule):
    edit(network / "broker/acl", rule, "")
    network.start("broker")
    done = framefree("bob", network / "bob")
    assert done.returncode == 3
    assert "framefree/bob/to/bob" in done.stderr
    assert "access list" in done.stderr


async def test_a_node_can_neither_write_as_another_nor_read_its_post(network):
    network.start("broker")
    async with client(network, "bob") as bob, client(network, "source") as source:
        await bob.subscribe("#")
        await source.subscribe("#")
        await source.publish("framefree/alice/to/bob", b"as alice", qos=1)
        await source.publish("framefree/source/to/bob", b"for bob", qos=1)
        await source.publish("framefree/source/to/source", b"own", qos=1)
        async with asyncio.timeout(20):
            assert (await anext(bob.messages)).payload == b"for bob"
            assert (await anext(source.messages)).payload == b"own"


@pytest.mark.parametrize("has_foreign_certificate", [False, True])
async def test_the_broker_refuses_a_missing_or_foreign_certificate(
    network, foreign, has_foreign_certificate
):
    network.start("broker")
    context = ssl.create_default_context(cafile=network / "bob/ca.crt")
    if has_foreign_certificate:
        context.load_cert_chain(foreign / "bob/tls.crt", foreign / "bob/tls.key")
    with pytest.raises(ff.LinkError, match="refused this node's certificate"):
        async with MqttTransport("bob", BrokerAddress("127.0.0.1", network.port, context), 20):
            pass


def test_a_whole_foreign_folder_is_told_why(network, foreign):
    network.start("broker")
    edit(foreign / "alice/node.toml", str(foreign.port), str(network.port))
    done = framefree("alice", foreign / "alice")
    assert done.returncode == 3
    assert "does not accept the broker's certificate" in done.stderr


def test_a_foreign_signing_key_behind_a_good_certificate_is_told_why(network, foreign):
    network.start("broker", "source", "bob")
    for file in ("signing.key", "trust/alice.pub"):
        shutil.copy(foreign / "alice" / file, network / "alice" / file)
    done = framefree("alice", network / "alice")
    assert done.returncode == 3
    assert "bob does not trust this node's signing key" in done.stderr
    assert "signed as alice" in (network / "bob.log").read_text()


def test_a_folder_serves_one_process_at_a_time(network):
    network.start("broker", "bob")
    done = framefree("bob", network / "bob")
    assert done.returncode == 2
    assert "another framefree process" in done.stderr


def test_no_broker_is_a_fault_with_its_cure(network):
    done = framefree("alice", network / "alice", "--timeout", 2)
    assert done.returncode == 3
    assert "framefree broker" in done.stderr


def test_a_second_broker_on_the_port_fails_with_status_3(network):
    network.start("broker")
    done = framefree("broker", network / "broker")
    assert done.returncode == 3
    assert "port is free" in done.stderr


def test_without_mosquitto_the_broker_command_says_how_to_install_it(foreign, monkeypatch):
    monkeypatch.setattr("framefree_broker.mqtt.mosquitto.find_mosquitto", lambda: None)
    assert "apt install mosquitto" in str(invoke("broker", foreign / "broker").exception)
