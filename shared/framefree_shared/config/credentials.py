"""The signing keys in a node's folder: its own, and those that it trusts."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from framefree_shared.errors import InputError
from framefree_shared.files import file_errors, read_exact_text
from framefree_shared.models import NAME_PATTERN
from framefree_shared.protocol.keys import (
    CheckingKey,
    FormerKey,
    Identity,
    PublicKey,
    SigningKey,
    TrustedKeys,
)

SIGNING_KEY = "signing.key"
TRUST_FOLDER = "trust"
# Within it, with files named NAME.FINGERPRINT.pub. An unlinked node may become a peer again.
REVOKED, RETIRED, UNLINKED = "revoked", "retired", "unlinked"
COPY_AGAIN = "Copy this node's folder again from where `framefree init` wrote it."

T = TypeVar("T")


def load_pem(path: Path, what: str, parse: Callable[[bytes], T]) -> T:
    """Read and parse a PEM file, or raise an InputError that calls its content `what`."""
    if not path.exists():
        raise InputError(f"{path}: the {what} is missing. {COPY_AGAIN}")
    try:
        return parse(read_exact_text(path).encode())
    except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion) as error:
        raise InputError(f"{path}: it is not a readable {what}. {COPY_AGAIN}") from error


def private_key_of(pem: bytes) -> PrivateKeyTypes:
    return serialization.load_pem_private_key(pem, password=None)


def public_key_of(pem: bytes) -> PublicKey:
    key = serialization.load_pem_public_key(pem)
    if not isinstance(key, CheckingKey):
        raise ValueError("neither Ed25519 nor ML-DSA-65")
    return PublicKey(key)


def read_signing_key(folder: Path) -> SigningKey:
    key = load_pem(folder / SIGNING_KEY, "signing key", private_key_of)
    if not isinstance(key, SigningKey):
        raise InputError(f"{folder / SIGNING_KEY}: it is no Ed25519 or ML-DSA-65 key. {COPY_AGAIN}")
    return key


def _keys_in(folder: Path) -> Path:
    return folder / TRUST_FOLDER if (folder / TRUST_FOLDER).is_dir() else folder


def read_former_keys(
    folder: Path, fates: Iterable[str] = (REVOKED, RETIRED, UNLINKED)
) -> list[FormerKey]:
    """Return the keys that the folder once trusted. By default, the revoked ones come first."""
    return [
        FormerKey(name, load_pem(path, "public key", public_key_of), fate == REVOKED)
        for fate in fates
        for path in sorted((_keys_in(folder) / fate).glob("*.pub"))
        if re.fullmatch(NAME_PATTERN, name := path.name.partition(".")[0])
    ]


def present_keys(folder: Path) -> dict[str, PublicKey]:
    """Return the public keys that the folder trusts now, by the name of their node.

    A key that has once been retired or revoked stays so, whatever is copied in later.
    """
    former = {old.key.fingerprint for old in read_former_keys(folder, (REVOKED, RETIRED))}
    keys = {
        path.stem: load_pem(path, "public key", public_key_of)
        for path in sorted(_keys_in(folder).glob("*.pub"))
        if re.fullmatch(NAME_PATTERN, path.stem)  # copying can leave such as ._bob.pub
    }
    return {name: key for name, key in keys.items() if key.fingerprint not in former}


def read_trust(folder: Path) -> TrustedKeys:
    """Return the trusted keys in a node's folder, or in one that holds only NAME.pub files.

    Raise InputError if it holds no keys at all.
    """
    trust = present_keys(folder)
    if not trust and not read_former_keys(folder):
        raise InputError(
            f"{folder}: it holds no public keys. Name a node's folder, such as DIR/alice after "
            "`framefree init DIR`."
        )
    return trust


def write_trust(folder: Path, trust: TrustedKeys) -> None:
    with file_errors(folder, "write"):
        (folder / TRUST_FOLDER).mkdir(parents=True, exist_ok=True)
        for name, key in trust.items():
            (folder / TRUST_FOLDER / f"{name}.pub").write_bytes(key.pem())


def read_identity(folder: Path, name: str, needed: Iterable[str]) -> Identity:
    """Return a node's name, signing key and trusted keys, checked against each other.

    A peer that is `needed` must have a key, unless that has been revoked.
    """
    identity = Identity(name, read_signing_key(folder), read_trust(folder))
    former = {old.name for old in read_former_keys(folder)} - {name}
    for node in (name, *needed):
        if node not in identity.trust and node not in former:
            raise InputError(f"{folder / TRUST_FOLDER / node}.pub: it is missing. {COPY_AGAIN}")
    if identity.trust[name].fingerprint != identity.public.fingerprint:
        raise InputError(
            f"{folder / SIGNING_KEY}: this signing key is foreign: it is not the one that the "
            f"network trusts for {name}, so every peer would drop its messages. {COPY_AGAIN}"
        )
    return identity
