"""Writes a network's folders. Each holds all that one machine needs, and one node's secrets."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from framefree.channel.post import DEFAULT_TIMEOUT_S
from framefree.errors import InputError
from framefree.files import credentials as names
from framefree.files.config import CONFIG_FILE, FORMAT, BrokerConfig, is_loopback
from framefree.files.text import file_errors
from framefree.protocol.keys import new_identities
from framefree_broker import mosquitto
from framefree_broker.certificates import Credential, issue, new_authority

SOURCE = "source"
BROKER = "broker"
AUTHORITY = "authority"

_POLICY = """
# Runs that ask for less than this are refused.
[policy]
# max_alpha = 1e-6
# min_tolerance_deg = 1.0
"""


def write_network(
    root: Path, broker: BrokerConfig, parties: Sequence[str], tables: Mapping[str, str]
) -> None:
    """`tables` has what each node's configuration says of its bench or its light."""
    nodes = [*parties, SOURCE]
    folders = [*nodes, BROKER, AUTHORITY] if broker.tls else nodes
    with file_errors(root, "write"):
        if taken := [root / name for name in folders if (root / name).exists()]:
            raise InputError(
                f"{taken[0]}: it exists, and new keys would cut off the nodes that use the old "
                "ones. Name a new folder."
            )
        for name in folders:
            (root / name).mkdir(mode=0o700, parents=True)
        for name, identity in new_identities(nodes).items():
            _write_key(root / name / names.SIGNING_KEY, identity.key)
            names.write_trust(root / name, identity.trust)
            _write_text(root / name / CONFIG_FILE, _config(name, parties, broker, tables[name]))
        if broker.tls:
            _write_tls(root, broker, nodes)


def _write_tls(root: Path, broker: BrokerConfig, nodes: Sequence[str]) -> None:
    authority = new_authority()
    # The authority's key stays out of every machine's folder: it could mint any node.
    _write_key(root / AUTHORITY / "ca.key", authority.key)
    _write_certificate(root / AUTHORITY / names.AUTHORITY_CERTIFICATE, authority)
    aliases = ("localhost", "127.0.0.1") if is_loopback(broker.host) else ()
    hosts = tuple(dict.fromkeys((broker.host, *aliases)))
    for name in (*nodes, BROKER):
        credential = issue(authority, name, hosts if name == BROKER else ())
        _write_key(root / name / names.TLS_KEY, credential.key)
        _write_certificate(root / name / names.TLS_CERTIFICATE, credential)
        _write_certificate(root / name / names.AUTHORITY_CERTIFICATE, authority)
    _write_text(root / BROKER / mosquitto.CONFIGURATION, mosquitto.configuration(broker))
    _write_text(root / BROKER / mosquitto.ACCESS_LIST, mosquitto.access_list(nodes))


def _config(name: str, parties: Sequence[str], broker: BrokerConfig, rest: str) -> str:
    role = {SOURCE: "source", parties[0]: "leader"}.get(name, "follower")
    rest += _POLICY if role == "follower" else ""
    return f"""\
format = {FORMAT}
role = "{role}"
name = "{name}"
parties = {json.dumps(list(parties))}  # the leader first
timeout_s = {DEFAULT_TIMEOUT_S:g}  # give up on a peer that is silent for this long

[broker]
host = "{broker.host}"
port = {broker.port}
tls = {json.dumps(broker.tls)}
{rest}"""


def _write_key(path: Path, key: PrivateKeyTypes) -> None:
    pem = key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )
    with open(path, "xb", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
        file.write(pem)


def _write_certificate(path: Path, credential: Credential) -> None:
    path.write_bytes(credential.certificate.public_bytes(serialization.Encoding.PEM))


def _write_text(path: Path, text: str) -> None:
    path.write_text(text, encoding="utf-8", newline="\n")
