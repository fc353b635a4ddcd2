"""The keys and certificates in a node's folder."""

import re
import ssl
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes

from framefree.errors import InputError
from framefree.files.text import file_errors, read_text
from framefree.limits import MAX_CONFIG_BYTES
from framefree.models import NAME_PATTERN
from framefree.protocol.keys import Identity, PublicKey, Trust

SIGNING_KEY = "signing.key"
TLS_KEY = "tls.key"
TLS_CERTIFICATE = "tls.crt"
AUTHORITY_CERTIFICATE = "ca.crt"
TRUST_FOLDER = "trust"

_CURE = "Copy this node's folder again from where `framefree init` wrote it."

T = TypeVar("T")


def read_trust(folder: Path) -> Trust:
    """From a node's folder, or from a folder that holds only the NAME.pub files."""
    keys = folder / TRUST_FOLDER if (folder / TRUST_FOLDER).is_dir() else folder
    trust = {}
    for path in sorted(keys.glob("*.pub")):
        if re.fullmatch(NAME_PATTERN, path.stem):  # copying can leave such as ._bob.pub
            key = _load(path, "public key", serialization.load_pem_public_key)
            if not isinstance(key, Ed25519PublicKey):
                raise InputError(f"{path}: it is not an Ed25519 key. {_CURE}")
            trust[path.stem] = PublicKey(key)
    if not trust:
        raise InputError(
            f"{folder}: it holds no public keys. Name a node's folder, such as DIR/alice after "
            "`framefree init DIR`."
        )
    return trust


def write_trust(folder: Path, trust: Trust) -> None:
    with file_errors(folder, "write"):
        (folder / TRUST_FOLDER).mkdir(parents=True, exist_ok=True)
        for name, key in trust.items():
            (folder / TRUST_FOLDER / f"{name}.pub").write_bytes(key.pem())


def read_identity(folder: Path, name: str, peers: Iterable[str]) -> Identity:
    path = folder / SIGNING_KEY
    key = _load(path, "signing key", _private_key)
    if not isinstance(key, Ed25519PrivateKey):
        raise InputError(f"{path}: it is not an Ed25519 key. {_CURE}")
    identity = Identity(name, key, read_trust(folder))
    for node in (name, *peers):
        if node not in identity.trust:
            raise InputError(f"{folder / TRUST_FOLDER / node}.pub: it is missing. {_CURE}")
    if identity.trust[name].fingerprint != identity.public.fingerprint:
        raise InputError(
            f"{path}: this signing key is foreign: it is not the one that the network trusts for "
            f"{name}, so every peer would drop its messages. {_CURE}"
        )
    return identity


def client_tls(folder: Path, name: str) -> ssl.SSLContext:
    subject = check_certificate(folder).subject.rfc4514_string()
    if subject != f"CN={name}":
        raise InputError(
            f"{folder / TLS_CERTIFICATE}: the certificate is not made out to {name}, so the "
            f"broker would not give this node its topics. {_CURE}"
        )
    try:
        context = ssl.create_default_context(cafile=folder / AUTHORITY_CERTIFICATE)
        context.load_cert_chain(folder / TLS_CERTIFICATE, folder / TLS_KEY)
    except ssl.SSLError as error:
        raise InputError(f"{folder}: TLS cannot use its certificates ({error}). {_CURE}") from error
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    return context


def check_certificate(folder: Path) -> x509.Certificate:
    """Finds here, with its cause, what the other end would refuse without giving one."""
    path = folder / TLS_CERTIFICATE
    certificate = _load(path, "certificate", x509.load_pem_x509_certificate)
    authority = _load(folder / AUTHORITY_CERTIFICATE, "certificate", x509.load_pem_x509_certificate)
    key = _load(folder / TLS_KEY, "certificate's key", _private_key)
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature) as error:
        raise InputError(
            f"{path}: the certificate is foreign: the authority in {AUTHORITY_CERTIFICATE} did not "
            f"issue it. {_CURE}"
        ) from error
    if certificate.public_key() != key.public_key():
        raise InputError(f"{folder / TLS_KEY}: the key is not that of the certificate. {_CURE}")
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        raise InputError(
            f"{path}: the certificate is valid only from {start:%Y-%m-%d} to {end:%Y-%m-%d}. "
            "Check this machine's date, or make new folders with `framefree init`."
        )
    return certificate


def _private_key(pem: bytes) -> PrivateKeyTypes:
    return serialization.load_pem_private_key(pem, password=None)


def _load(path: Path, what: str, parse: Callable[[bytes], T]) -> T:
    if not path.exists():
        raise InputError(f"{path}: the {what} is missing. {_CURE}")
    try:
        return parse(read_text(path, MAX_CONFIG_BYTES).encode())
    except (ValueError, TypeError, UnsupportedAlgorithm, x509.InvalidVersion) as error:
        raise InputError(f"{path}: it is not a readable {what}. {_CURE}") from error
