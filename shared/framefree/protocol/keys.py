"""Signing keys, and whom a node trusts."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

# Keeps these signatures from meaning anything in another protocol.
_CONTEXT = b"framefree message\x00"


@dataclass(frozen=True)
class PublicKey:
    key: Ed25519PublicKey

    @cached_property
    def fingerprint(self) -> bytes:
        """It covers the key's algorithm too."""
        return sha256(self._encoded(serialization.Encoding.DER)).digest()[:16]

    def pem(self) -> bytes:
        return self._encoded(serialization.Encoding.PEM)

    def signed(self, data: bytes, signature: bytes) -> bool:
        try:
            self.key.verify(signature, _CONTEXT + data)
        except InvalidSignature:
            return False
        return True

    def _encoded(self, encoding: serialization.Encoding) -> bytes:
        return self.key.public_bytes(encoding, serialization.PublicFormat.SubjectPublicKeyInfo)


Trust = Mapping[str, PublicKey]


@dataclass(frozen=True)
class Identity:
    name: str
    key: Ed25519PrivateKey
    trust: Trust

    @cached_property
    def public(self) -> PublicKey:
        return PublicKey(self.key.public_key())

    def sign(self, data: bytes) -> bytes:
        return self.key.sign(_CONTEXT + data)


def new_identities(names: Iterable[str]) -> dict[str, Identity]:
    """Fresh keys for nodes that all trust each other."""
    keys = {name: Ed25519PrivateKey.generate() for name in names}
    trust = {name: PublicKey(key.public_key()) for name, key in keys.items()}
    return {name: Identity(name, key, trust) for name, key in keys.items()}
