"""Bundles, which carry a node's public files to it. Installing one never weakens the node."""

import shutil
import tomllib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Literal, TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from pydantic import Field

from framefree_broker.mqtt.mosquitto import ACCESS_LIST, CONFIGURATION
from framefree_broker.pki.certificates import signed_bundle
from framefree_broker.pki.enrolment import PENDING, EnrolmentFile
from framefree_shared.config import credentials as keys
from framefree_shared.config.certificates import (
    AUTHORITY_CERTIFICATE,
    TLS_CERTIFICATE,
    TLS_KEY,
    certificate_of,
    read_certificate,
)
from framefree_shared.config.links import LINKS_FILE, Link, configured_links, links_in
from framefree_shared.config.node import CONFIG_FILE, NodeConfig, read_config
from framefree_shared.errors import InputError
from framefree_shared.files import file_errors, write_file
from framefree_shared.models import NAME_PATTERN, Name
from framefree_shared.protocol.keys import is_weaker
from framefree_shared.watchdog import EDITION, edition_of

_PLACES = (
    r"^(node\.toml|links\.toml|mosquitto\.conf|acl|tls\.crt|ca\.crt|ca\.crl"
    rf"|trust/{NAME_PATTERN}\.pub|trust/(retired|revoked|unlinked)/{NAME_PATTERN}\.[0-9a-f]{{32}}\.pub)$"
)

T = TypeVar("T")


class Bundle(EnrolmentFile):
    """All the public files of one node's folder, as the authority issued them."""

    format: Literal[1, 2]
    name: Name
    edition: Annotated[int, Field(ge=1, le=10**12)]
    files: dict[Annotated[str, Field(pattern=_PLACES)], str]
    signature: Annotated[str, Field(max_length=200)] | None = None  # the authority's, from format 2

    def parsed(self, place: str, parse: Callable[[bytes], T]) -> T:
        """Return one of the bundle's files, parsed. Raise InputError if it is missing or bad."""
        try:
            return parse(self.files[place].encode())
        except (KeyError, ValueError, UnsupportedAlgorithm, x509.InvalidVersion) as error:
            raise InputError(f"The bundle has no usable {place}. Get it again.") from error

    @property
    def links(self) -> list[Link]:
        """The node's links. Raises InputError for a broker's bundle, which has none."""
        return self.parsed(LINKS_FILE, lambda data: links_in(data.decode()))

    def has_same_content(self, files: dict[str, str]) -> bool:
        """Return whether these files say what the bundle's do, however their TOML is laid out."""
        return self.files.keys() == files.keys() and all(
            tomllib.loads(text) == self.parsed(place, lambda data: tomllib.loads(data.decode()))
            if place.endswith(".toml")
            else text == self.files[place]
            for place, text in files.items()
        )


def why_fingerprint_is_needed(folder: Path, bundle: Bundle) -> str | None:
    """Return why this folder cannot tell that the bundle is its authority's, or None if it can.

    Raise InputError if the signature shows that it is not.
    """
    if not (known := folder / AUTHORITY_CERTIFICATE).exists():
        return "this folder does not know the authority yet"
    if bundle.signature is None:
        return "an earlier release wrote this bundle, without a signature"
    _check_succession(folder, bundle)
    if not signed_bundle(read_certificate(known), bundle.content, bundle.signature):
        raise InputError(
            f"{folder}: its authority has not signed this bundle, so it may have been changed on "
            "the way. Ask for it again."
        )
    offered = (bundle.parsed(p, keys.public_key_of) for p in bundle.files if p.endswith(".pub"))
    if any(key.scheme != "ed25519" for key in (*offered, *keys.present_keys(folder).values())):
        return "the keys are ML-DSA, and the authority's signature is not post-quantum"
    return None


def install(folder: Path, bundle: Bundle) -> None:
    """Install a bundle in a node's folder, and put the private keys that it certifies to use.

    Everything is checked before anything changes. An installation that was cut short can be
    repeated.
    """
    _check_succession(folder, bundle)
    certificate = bundle.parsed(TLS_CERTIFICATE, certificate_of)
    wanted = {TLS_KEY: certificate.public_key()}
    if (place_of_key := f"{keys.TRUST_FOLDER}/{bundle.name}.pub") in bundle.files:
        wanted[keys.SIGNING_KEY] = bundle.parsed(place_of_key, keys.public_key_of).key
    places = [_private_half(folder, file, key, bundle.name) for file, key in wanted.items()]
    with file_errors(folder, "write"):
        for place, text in bundle.files.items():
            _put(folder / place, text.encode())
        _drop_unlisted(folder, bundle)
        _drop_needless_links(folder, bundle)
        if pending := [path for path in places if path.parent != folder]:
            for path in pending:
                path.replace(folder / path.name)
            shutil.rmtree(folder / PENDING)
    write_file(folder / EDITION, b"%d\n" % bundle.edition)


def installed_edition(folder: Path) -> int:
    """Return the edition of the bundle that this folder has, or 0 if it has none."""
    edition = edition_of(folder).strip()
    return int(edition) if edition.isdigit() else 0


def _check_succession(folder: Path, bundle: Bundle) -> None:
    authority = bundle.parsed(AUTHORITY_CERTIFICATE, certificate_of)
    known = folder / AUTHORITY_CERTIFICATE
    if known.exists() and read_certificate(known) != authority:
        raise InputError(f"{folder}: the bundle is from another network. Ask for the right one.")
    if bundle.edition < installed_edition(folder):
        raise InputError(f"{folder}: it has a newer bundle than this one. Ask for the latest.")
    offered = {p: bundle.parsed(p, keys.public_key_of) for p in bundle.files if p.endswith(".pub")}
    former = [(old.name, old.key) for old in keys.read_former_keys(folder)]
    for name, key in (*keys.present_keys(folder).items(), *former):
        new = offered.get(f"{keys.TRUST_FOLDER}/{name}.pub")
        if new and is_weaker(new.scheme, key.scheme):
            raise InputError(
                f"{folder}: the bundle would take {name} from {key.scheme} down to {new.scheme}. "
                f"Have {name} ask again, with `signature={key.scheme}`."
            )


def _drop_unlisted(folder: Path, bundle: Bundle) -> None:
    """Stop trusting the keys that the bundle does not list.

    They are kept apart from the trusted ones, so that old records can still be verified.
    """
    trust = folder / keys.TRUST_FOLDER
    for name, key in keys.present_keys(folder).items():
        if f"{keys.TRUST_FOLDER}/{name}.pub" not in bundle.files:
            write_file(trust / keys.UNLINKED / f"{name}.{key.fingerprint.hex()}.pub", key.pem())
    for path in trust.glob("*.pub"):
        if f"{keys.TRUST_FOLDER}/{path.name}" not in bundle.files:
            path.unlink()


def _drop_needless_links(folder: Path, bundle: Bundle) -> None:
    """Delete links.toml if node.toml says the same, since a second file would only confuse."""
    with suppress(InputError):
        if bundle.links == configured_links(read_config(folder, NodeConfig)):
            (folder / LINKS_FILE).unlink()


def _private_half(folder: Path, file: str, public: object, name: str) -> Path:
    for path in (folder / file, folder / PENDING / file):
        if path.exists() and keys.load_pem(path, "key", keys.private_key_of).public_key() == public:
            return path
    raise InputError(
        f"{folder}: it lacks the private keys that this bundle certifies for {name}. Install it in "
        "the folder that made the request. After `keys rotate`, copy the node's whole new folder "
        f"from the authority's machine instead, all but its {CONFIG_FILE}."
    )


def _put(path: Path, data: bytes) -> None:
    """Write one file of a bundle, but never replace the site's own node.toml.

    Mosquitto's files may have been edited, so a copy of the old one is kept.
    """
    is_private = path.name == ACCESS_LIST  # Mosquitto will refuse one that all can read
    if path.exists():
        if is_private:
            path.chmod(0o600)
        if path.name == CONFIG_FILE or path.read_bytes() == data:
            return
        if path.name in (CONFIGURATION, ACCESS_LIST):
            shutil.copyfile(path, path.with_name(f"{path.name}.before"))
    write_file(path, data, is_private)
