"""What a release stored must open in every later one. Add to `stored/`; never regenerate it."""

import shutil
from hashlib import sha256
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from framefree.files.config import FollowerConfig, LeaderConfig, SourceConfig, read_config
from framefree.protocol.keys import Identity, PublicKey
from tests.world import verified

STORED = Path(__file__).parent / "stored"


def known_identities(names=("alice", "bob", "source")):
    """Keys that anyone can derive, so that none needs to be stored."""
    keys = {n: Ed25519PrivateKey.from_private_bytes(sha256(n.encode()).digest()) for n in names}
    trust = {name: PublicKey(key.public_key()) for name, key in keys.items()}
    return {name: Identity(name, key, trust) for name, key in keys.items()}


def test_record_format_1():
    trust = known_identities()["bob"].trust
    runs = verified((STORED / "format-1.ffr").read_bytes(), trust)
    assert [(run.strategy, run.verdict, run.settings, run.pairs) for run in runs] == [
        ("schmidt", "entangled", 9, 1176),
        ("tree", "inconclusive", 2, 40),
        ("adaptive", "entangled", 5, 750),
        ("tree", "entangled", 10, 1000),
    ]


@pytest.mark.parametrize(
    ("name", "kind"), [("alice", LeaderConfig), ("bob", FollowerConfig), ("source", SourceConfig)]
)
def test_node_format_1(name, kind, tmp_path):
    shutil.copy(STORED / f"format-1-{name}.toml", tmp_path / "node.toml")
    config = read_config(tmp_path, kind)
    assert (config.name, config.broker.port, config.broker.tls) == (name, 8883, True)
