"""Adding, rotating and revoking nodes, as the authority and the sites do it."""

import re
import shutil
from datetime import timedelta

import pytest

import framefree as ff
from framefree_broker.pki.bundles import Bundle
from framefree_broker.pki.enrolment import Request
from framefree_node.folder import node_in
from framefree_shared.config.certificates import read_certificate, read_revocations
from framefree_shared.config.credentials import read_former_keys, read_identity, read_trust
from framefree_shared.config.node import NodeConfig
from framefree_shared.errors import BadMessage
from framefree_shared.protocol.envelope import seal, unseal
from framefree_shared.protocol.keys import Identity, new_identities
from framefree_shared.protocol.wire import pack
from tests.support.network import Network, edit, framefree, install, invoke, keys
from tests.support.world import record_of, run, verified

PAIR = '[site.a]\n[site.b]\nown_keys = true\n[[link]]\nparties = ["a", "b"]\nsource = "source"\n'


@pytest.fixture
def net(tmp_path):
    return Network(tmp_path / "net")


def request(folder, *options):
    """The arguments that `keys grant` needs."""
    path, fingerprint = re.search(
        r"Send (.*) to .*\n +(\S+)", keys("request", folder, *options)
    ).groups()
    return path, "--fingerprint", fingerprint


def everything(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_site_keeps_its_private_keys_to_itself(mosquitto, tmp_path):
    with Network(tmp_path / "net", sites='signature = "ml-dsa-65"\n' + PAIR) as net:
        own = tmp_path / "elsewhere/b"
        with pytest.raises(ff.InputError, match="needs ml-dsa-65"):
            keys("grant", net / "authority", *request(own))
        said = keys(
            "grant", net / "authority", *request(own, "--signature", "ml-dsa-65", "--overwrite")
        )
        bundle, fingerprint = re.search(r"(\S+/b\.bundle) (\S+)", said).groups()
        keys("install", own, bundle, "--fingerprint", fingerprint.upper())
        secrets = [(own / name).read_bytes().splitlines()[1] for name in ("signing.key", "tls.key")]
        assert not any(s in data for s in secrets for data in everything(net.root).values())
        (net / "b").symlink_to(own)
        net.start("broker", "source", "b")
        assert ff.lead(net / "a", record=tmp_path / "run.ffr").entangled
    assert ff.verify(tmp_path / "run.ffr", trust=own)[0].signed_by == ["a", "b"]
    assert {key.scheme for key in read_trust(own).values()} == {"ml-dsa-65"}


def test_running_nodes_follow_a_rotation_an_addition_and_a_revocation(network, tmp_path):
    network.start("broker", "source", "bob")
    before = ff.lead(network / "alice", record=tmp_path / "old.ffr")
    keys("rotate", network / "authority", "bob")
    for name, text in (("bob", "is ready"), ("source", "is ready"), ("broker", " running")):
        network.wait_for(f"{name}.log", text, times=2)
    assert ff.lead(network / "alice", record=tmp_path / "new.ffr").entangled
    assert ff.verify(tmp_path / "old.ffr", trust=network / "alice") == [before]

    with (network / "authority/sites.toml").open("a") as file:
        file.write('[site.carol]\n[[link]]\nparties = ["carol", "bob"]\n')
    assert "carol, source-carol-bob" in keys("apply", network / "authority")
    network.wait_for("broker.log", " running", times=3)
    network.start("source-carol-bob")
    network.wait_for("bob.log", "is ready", times=3)
    assert ff.lead(network / "carol").signed_by == ["carol", "bob"]

    lax_broker = shutil.copytree(network / "broker", network / "broker-lax")
    keys("revoke", network / "authority", "alice")
    network.wait_for("broker.log", " running", times=4)
    network.wait_for("bob.log", "is ready", times=4)
    refused = framefree("alice", network / "alice")
    assert (refused.returncode, "has been revoked" in refused.stderr) == (3, True)
    assert ff.lead(network / "carol").entangled
    # A broker that never heard of it lets her in, and her peers still refuse her.
    network.kill("broker")
    network.start(lax_broker.name)
    network.wait_for("broker-lax.log", "as bob")
    with pytest.raises(ff.LinkError, match="No answer from bob"):
        ff.lead(network / "alice", timeout_s=2)
    assert "signed as alice" in network.wait_for("bob.log", "none is trusted")
    (result,) = ff.verify(tmp_path / "new.ffr", trust=network / "bob")
    assert result.entangled
    assert "alice signed has since been revoked" in result.warnings[-1]


def test_a_rotated_key_can_be_revoked_later_as_the_manual_says(network):
    keys("rotate", network / "authority", "bob")
    (network / "authority/trust/retired").rename(network / "authority/trust/revoked")
    keys("apply", network / "authority")
    first, *_ = read_former_keys(network / "alice")
    assert (first.name, first.revoked) == ("bob", True)
    assert "bob" in read_trust(network / "alice")


def test_a_revoked_peer_is_down_and_can_come_back_with_new_keys(network):
    network.start("broker")
    keys("revoke", network / "authority", "bob")
    assert "Nothing has changed" in keys("apply", network / "authority")
    network.wait_for("broker.log", " running", times=2)
    done = invoke("check", network / "alice")
    assert (done.exit_code, "peer down" in done.stdout, "revoked" in done.stdout) == (2, True, True)
    keys("rotate", network / "authority", "bob")
    assert read_trust(network / "alice")["bob"] == read_identity(network / "bob", "bob", []).public


def test_nodes_refuse_a_broker_whose_certificate_was_replaced(network):
    shutil.copytree(network / "broker", network / "broker-old")
    keys("rotate", network / "authority", "broker")
    network.start("broker-old")
    with pytest.raises(ff.LinkError, match="certificate revoked"):
        ff.lead(network / "alice")


def test_no_request_and_no_bundle_talks_a_node_down(net, tmp_path):
    keys("rotate", net / "authority", "bob", "--signature", "ml-dsa-65")
    keys("rotate", net / "authority", "bob")
    assert read_trust(net / "alice")["bob"].scheme == "ml-dsa-65"
    with pytest.raises(ff.InputError, match="needs ml-dsa-65"):
        keys("grant", net / "authority", *request(net / "bob", "--signature", "ed25519"))
    bundle = Bundle.read(net / "authority/bundles/alice.bundle")
    weak = {"trust/bob.pub": new_identities(["bob"])["bob"].public.pem().decode()}
    bundle.model_copy(update={"files": bundle.files | weak}).write(tmp_path / "weak")
    with pytest.raises(ff.InputError, match="down to ed25519"):
        install(net / "alice", tmp_path / "weak")


def test_no_message_talks_a_node_down():
    strong, weak = new_identities(["alice", "bob"], "ml-dsa-65"), new_identities(["alice"])["alice"]
    trust, envelopes = strong["bob"].trust, []
    header = pack(seal(strong["alice"], "beat", b"", {"bob": 0}).header)
    for data in (seal(weak, "beat", b"", {"bob": 0}).data, pack((header, b"", weak.sign(header)))):
        with pytest.raises(BadMessage):
            unseal(data, trust)
    mixed = strong | new_identities(["bob", "source"])
    trust = {name: identity.public for name, identity in mixed.items()}
    result = run(
        identities={n: Identity(n, i.key, trust) for n, i in mixed.items()}, envelopes=envelopes
    )
    assert result.entangled
    assert verified(record_of(envelopes), trust) == [result]


def test_a_changed_replayed_or_misdirected_paper_changes_nothing(net, tmp_path):
    old = shutil.copy(net / "authority/bundles/alice.bundle", tmp_path)
    path, _, fingerprint = asked = request(net / "bob")
    keys("grant", net / "authority", *asked)
    install(net / "bob", net / "authority/bundles/bob.bundle")
    foreign = Network(tmp_path / "foreign") / "authority/bundles/alice.bundle"
    renamed = Request.read(net / "bob/bob.request").model_copy(update={"name": "alice"})
    renamed.write(tmp_path / "r.request")
    (tmp_path / "escape").write_text(
        Bundle.read(foreign).model_dump_json().replace("ca.crt", "../x")
    )
    before = everything(net.root)
    for told, command in {
        "not the one that you gave": lambda: keys(
            "grant", net.root, tmp_path / "r.request", *asked[1:]
        ),
        "not signed by its keys": lambda: keys(
            "grant", net.root, tmp_path / "r.request", asked[1], renamed.fingerprint
        ),
        "in use, or has been": lambda: keys("grant", net.root, path, "--fingerprint", fingerprint),
        "newer bundle": lambda: install(net / "alice", old),
        "another network": lambda: install(net / "alice", foreign),
        "it is the bundle of bob": lambda: install(
            net / "source", net / "authority/bundles/bob.bundle"
        ),
        "no bundle that this release": lambda: install(net / "alice", tmp_path / "escape"),
        "no keys to zed": lambda: keys("revoke", net.root, "zed"),
        "small letter": lambda: keys("rotate", net.root, "../x"),
    }.items():
        with pytest.raises(ff.InputError, match=told):
            command()
    assert everything(net.root) == before


def test_a_sites_own_edits_survive_and_keep_is_harmless(net):
    edit(net / "alice/node.toml", "timeout_s = 30", "timeout_s = 77")
    edit(net / "broker/mosquitto.conf", "persistence false", "persistence true")
    before = everything(net.root)
    assert invoke("init", net.root, "--keep").exit_code == 0
    assert everything(net.root) == before
    keys("rotate", net / "authority", "bob")
    assert "timeout_s = 77" in (net / "alice/node.toml").read_text()
    assert "persistence true" in (net / "broker/mosquitto.conf.before").read_text()


def test_a_node_follows_its_links_as_they_are_replaced_and_dropped(net):
    def links(name):
        return [link.key for link in node_in(net / name, NodeConfig).links]

    assert not list(net.root.glob("*/links.toml"))
    sites = net / "authority/sites.toml"
    sites.write_text(plain := sites.read_text().replace("bob", "carol"))
    assert "until `keys revoke`: bob" in keys("apply", net.root)
    assert links("alice") == links("source") == ["alice/carol"]
    sites.write_text(plain + '[site.dave]\n[[link]]\nparties = ["alice", "dave"]\n')
    keys("apply", net.root)
    sites.write_text(plain.replace("carol", "dave"))
    keys("apply", net.root)
    assert links("alice") == links("dave") == ["alice/dave"]
    keys("revoke", net.root, "bob")
    assert [old.name for old in read_former_keys(net / "alice") if old.revoked] == ["bob"]


def test_a_revoked_broker_is_not_dialled_and_loses_every_certificate(tmp_path):
    own = 'broker = { host = "mqtt.example", port = 8883 }'
    net = Network(tmp_path / "net", sites=PAIR.replace("own_keys = true", own))
    serials = [read_certificate(net / "broker/tls.crt").serial_number]
    edit(net / "authority/sites.toml", "127.0.0.1", "hub.example")
    keys("apply", net.root)
    serials.append(read_certificate(net / "broker/tls.crt").serial_number)
    assert "address hub.example" in (net / "broker-b/mosquitto.conf").read_text()
    keys("revoke", net.root, "broker")
    assert "hub.example" not in (net / "broker-b/mosquitto.conf").read_text()
    assert sorted(entry.serial_number for entry in read_revocations(net / "a")) == sorted(serials)


def test_folders_of_format_1_without_a_description_can_revoke(network):
    """Their authority has only ca.key and ca.crt, and no folder has an edition."""
    for path in [*(network / "authority").iterdir(), *network.root.glob("*/edition")]:
        if path.name not in ("ca.key", "ca.crt"):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    keys("revoke", network / "authority", "source")
    assert set(read_trust(network / "bob")) == {"alice", "bob"}
    network.start("broker", "bob")
    assert "has been revoked" in framefree("source", network / "source").stderr


def test_an_expiring_certificate_is_announced(mosquitto, tmp_path, monkeypatch):
    monkeypatch.setattr("framefree_broker.pki.certificates._LIFETIME", timedelta(days=20))
    with Network(tmp_path / "net") as net:
        net.start("broker", "bob")
        for log in ("broker.log", "bob.log"):
            assert "framefree keys rotate" in net.wait_for(log, "expires on")
    assert "expires on" in keys("show", net / "bob")
    monkeypatch.undo()
    keys("rotate", net / "authority", "bob")
    assert "expires on" not in keys("show", net / "bob")
