"""What a site and the authority hand each other: JSON files, with fingerprints to compare."""

import re
from hashlib import sha256
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.types import PrivateKeyTypes
from pydantic import ValidationError

from framefree_shared.errors import InputError
from framefree_shared.files import read_exact_text, write_file
from framefree_shared.limits import MAX_BUNDLE_BYTES
from framefree_shared.models import Model, explain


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
