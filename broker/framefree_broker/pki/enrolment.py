"""What a site and the authority hand each other: JSON files, with fingerprints to compare.

A site makes its own private keys, and its request holds only their public halves.
"""

import base64
import re
from hashlib import sha256
from pathlib import Path
from typing import Literal, Self

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from pydantic import ValidationError

from framefree_broker.pki.certificates import new_tls_key
from framefree_shared.config.certificates import TLS_KEY
from framefree_shared.config.credentials import SIGNING_KEY, public_key_of
from framefree_shared.errors import InputError
from framefree_shared.files import read_exact_text, write_file
from framefree_shared.limits import MAX_BUNDLE_BYTES
from framefree_shared.models import Model, Name, explain
from framefree_shared.protocol.keys import Identity, PublicKey, Scheme, new_key

# New keys wait here, so the node runs on with the old ones until their bundle comes.
PENDING = "next"


class EnrolmentFile(Model):
    """A JSON file that passes between a site and the authority: a request or a bundle."""

    @property
    def fingerprint(self) -> str:
        """A short hash for sender and receiver to compare.

        It covers the parsed content, so mail that rewraps the file does not change it.
        """
        return grouped(sha256(self.content).digest()[:16])

    @property
    def content(self) -> bytes:
        """What the file says, in a fixed form, without any signature over it."""
        return self.model_dump_json(exclude={"signature"}).encode()

    def write(self, path: Path) -> None:
        write_file(path, self.model_dump_json(indent=1).encode() + b"\n")

    @classmethod
    def read(cls, path: Path) -> Self:
        try:
            return cls.model_validate_json(read_exact_text(path, MAX_BUNDLE_BYTES))
        except ValidationError as error:
            key, cause = explain(error)[0]
            raise InputError(
                f"{path}: it is no {cls.__name__.lower()} that this release can read "
                f"({f'{key} {cause}' if key else 'not a JSON object'}). Get the file again."
            ) from error

    @classmethod
    def read_checked(cls, path: Path, fingerprint: str) -> Self:
        """Read the file, and raise InputError unless it has this fingerprint."""
        item = cls.read(path)
        if re.sub(r"[\s:-]", "", fingerprint).lower() != item.fingerprint.replace("-", ""):
            raise InputError(
                f"{path}: its fingerprint is not the one that you gave, so it may have been "
                "changed on the way. Check with its sender, by another channel."
            )
        return item


def grouped(fingerprint: bytes) -> str:
    """Return a fingerprint in hexadecimal, in groups of four digits."""
    return fingerprint.hex("-", 2)


def write_key(path: Path, key: PrivateKeyTypes) -> None:
    form = serialization.PrivateFormat.PKCS8
    pem = key.private_bytes(serialization.Encoding.PEM, form, serialization.NoEncryption())
    write_file(path, pem, private=True)


def pem_of(
    item: x509.Certificate | x509.CertificateRevocationList | x509.CertificateSigningRequest,
) -> bytes:
    return item.public_bytes(serialization.Encoding.PEM)


class Request(EnrolmentFile):
    """A site's request that the authority certify its new public keys."""

    format: Literal[1]
    name: Name
    signing_key: str
    tls_request: str
    proof: str  # that the signing key's holder asks for this name and this certificate

    def keys(self) -> tuple[PublicKey, ec.EllipticCurvePublicKey]:
        """Return the public signing key and TLS key, once both signatures are verified."""
        try:
            signing = public_key_of(self.signing_key.encode())
            asked = x509.load_pem_x509_csr(self.tls_request.encode())
            tls, claim = asked.public_key(), (self.name + self.tls_request).encode()
            proven = signing.signed(claim, base64.b64decode(self.proof), "request")
            if proven and asked.is_signature_valid and isinstance(tls, ec.EllipticCurvePublicKey):
                return signing, tls
        except (ValueError, UnsupportedAlgorithm, x509.InvalidVersion):
            pass
        raise InputError(
            f"The request of {self.name} is not signed by its keys. Ask for a new one."
        )


def make_request(folder: Path, name: str, scheme: Scheme) -> Request:
    """Make new private keys in the folder's pending area, and return the request for them."""
    identity, tls = Identity(name, new_key(scheme), {}), new_tls_key()
    builder = x509.CertificateSigningRequestBuilder().subject_name(x509.Name([]))
    asked = pem_of(builder.sign(tls, hashes.SHA256())).decode()
    proof = base64.b64encode(identity.sign((name + asked).encode(), "request")).decode()
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    write_key(folder / PENDING / SIGNING_KEY, identity.key)
    write_key(folder / PENDING / TLS_KEY, tls)
    signing_key = identity.public.pem().decode()
    return Request(format=1, name=name, signing_key=signing_key, tls_request=asked, proof=proof)
