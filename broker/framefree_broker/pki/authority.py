"""The authority's folder, which records the valid keys and holds a bundle for each node."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric import ec

from framefree_broker.deploy.sites import Network, read_network
from framefree_broker.mqtt import mosquitto
from framefree_broker.pki.bundles import Bundle
from framefree_broker.pki.certificates import Credential, names_hosts, new_authority
from framefree_broker.pki.enrolment import Request, pem_of, write_key
from framefree_shared.config import certificates as tls
from framefree_shared.config import credentials as keys
from framefree_shared.config.broker import is_loopback
from framefree_shared.errors import InputError
from framefree_shared.files import read_exact_text, write_file
from framefree_shared.protocol.keys import FormerKey, PublicKey, Scheme, is_weaker

KEY = "ca.key"
DESCRIPTION = "sites.toml"
ISSUED, BUNDLES = "issued", "bundles"
# Nodes get a list of revoked brokers alone, so that one node's new keys do not touch them all.
_BROKERS = "brokers"

# The files that depend on a node's role: its first node.toml, and its links.
NodeFiles = Callable[[Network, str], dict[str, str]]


def create_authority(folder: Path, description: str) -> None:
    """Create a new authority's folder, with its key, certificate and network description."""
    credential = new_authority()
    write_file(folder / DESCRIPTION, description.encode())
    write_file(folder / tls.AUTHORITY_CERTIFICATE, pem_of(credential.certificate))
    write_key(folder / KEY, credential.key)


class Authority:
    """A network's certificate authority. It grants and revokes keys, and writes the bundles."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        key = keys.load_pem(folder / KEY, "authority's key", keys.private_key_of)
        certificate = tls.read_certificate(folder / tls.AUTHORITY_CERTIFICATE)
        if (
            not isinstance(key, ec.EllipticCurvePrivateKey)
            or key.public_key() != certificate.public_key()
        ):
            raise InputError(
                f"{folder / KEY}: it is not the key of ca.crt. Restore it from a backup."
            )
        self._credential = Credential(key, certificate)
        self.network = read_network(folder / DESCRIPTION)
        self._trust = keys.present_keys(folder)
        self._former: dict[str, list[FormerKey]] = defaultdict(list)
        for old in keys.read_former_keys(folder):
            self._former[old.name].append(old)
        self._used = {old.key.fingerprint for olds in self._former.values() for old in olds}
        self._used |= {key.fingerprint for key in self._trust.values()}

    def admits(self, name: str) -> bool:
        """Return whether this node or broker holds a certificate that has not been withdrawn."""
        return self.certificate_path(name).exists()

    @property
    def removed(self) -> list[str]:
        """The names that are no longer in the description, but have not been revoked."""
        return sorted(
            {path.stem for path in self.folder.glob(f"{ISSUED}/*.crt")} - {*self.network.names}
        )

    def has_known(self, name: str) -> bool:
        """Return whether this name was ever given a certificate, even one since withdrawn."""
        return self.admits(name) or self._withdrawn_path(name).exists()

    def certificate_path(self, name: str) -> Path:
        return self.folder / ISSUED / f"{name}.crt"

    def bundle_path(self, name: str) -> Path:
        return self.folder / BUNDLES / f"{name}.bundle"

    def grant(self, request: Request) -> None:
        """Certify the keys in a request, and retire any that the node had before."""
        name, (signing, tls_key) = request.name, request.keys()
        if name not in self.network.home and name not in self.network.brokers:
            raise InputError(
                f"{self.folder / DESCRIPTION}: it has no node {name}. Add it there first."
            )
        if name in self.network.home:
            self._check_new(name, signing)
        self._withdraw(name, keys.RETIRED)
        if name in self.network.home:
            write_file(self.folder / keys.TRUST_FOLDER / f"{name}.pub", signing.pem())
            self._trust[name] = signing
            self._used.add(signing.fingerprint)
        self._certify(name, tls_key)

    def revoke(self, name: str) -> None:
        """Revoke a node's signing key and certificate, and delete its bundle."""
        if not self.has_known(name):
            raise InputError(
                f"{self.folder}: it has given no keys to {name}. See `framefree keys show`."
            )
        self._withdraw(name, keys.REVOKED)
        self.bundle_path(name).unlink(missing_ok=True)

    @property
    def weakly_keyed(self) -> list[str]:
        """The nodes whose keys are weaker than the description now asks for."""
        wanted = self.network.description.signature
        return sorted(name for name, key in self._trust.items() if is_weaker(key.scheme, wanted))

    def scheme_for(self, name: str) -> Scheme:
        """Return the weakest signature scheme that this node's next key may use."""
        held = [old.key for old in self._former[name]]
        if name in self._trust:
            held.append(self._trust[name])
        least = self.network.description.signature
        return next((key.scheme for key in held if is_weaker(least, key.scheme)), least)

    def bundles(self, node_files: NodeFiles) -> Iterator[tuple[Bundle, Bundle | None]]:
        """Yield each admitted node's bundle and the one before it, writing those that are new."""
        admitted = set(filter(self.admits, self.network.names))
        for name in filter(admitted.__contains__, self.network.names):
            path = self.bundle_path(name)
            last = Bundle.read(path) if path.exists() else None
            if name in self.network.brokers:
                files = self._broker_files(name, admitted)
            else:
                files = node_files(self.network, name) | self._trust_files(name, last)
                files |= self._copy(self.folder / _BROKERS / tls.REVOCATIONS)
            files |= self._copy(self.folder / tls.AUTHORITY_CERTIFICATE)
            certificate = self.certificate_path(name)
            files[tls.TLS_CERTIFICATE] = read_exact_text(certificate)
            if last and last.has_same_content(files):
                yield last, last
            else:
                # By the clock, so that losing a bundle does not restart the count.
                edition = max(int(time.time()), last.edition + 1 if last else 0)
                new = Bundle(format=2, name=name, edition=edition, files=files)
                signature = self._credential.bundle_signature(new.content)
                (new := new.model_copy(update={"signature": signature})).write(path)
                yield new, last

    def _check_new(self, name: str, key: PublicKey) -> None:
        if key.fingerprint in self._used:
            raise InputError(
                f"The key that {name} sent is in use, or has been. If the request was granted, "
                "send the node its bundle; otherwise ask for a new request."
            )
        if is_weaker(key.scheme, needed := self.scheme_for(name)):
            raise InputError(
                f"The new key of {name} is {key.scheme}, but it needs {needed}. Make another, "
                f"with `signature={needed}`."
            )

    def _certify(self, name: str, key: ec.EllipticCurvePublicKey) -> None:
        certificate = self._credential.issue(name, key, self._hosts(name))
        write_file(self.certificate_path(name), pem_of(certificate))

    def _hosts(self, name: str) -> list[str]:
        if (broker := self.network.brokers.get(name)) is None:
            return []
        aliases = ("localhost", "127.0.0.1") if is_loopback(broker.host) else ()
        return list(dict.fromkeys((broker.host, *aliases)))

    def _withdrawn_path(self, name: str) -> Path:
        return self.folder / ISSUED / f"{name}.withdrawn"

    def _withdraw(self, name: str, fate: str) -> None:
        trust = self.folder / keys.TRUST_FOLDER
        if key := self._trust.pop(name, None):
            write_file(trust / fate / f"{name}.{key.fingerprint.hex()}.pub", key.pem())
            (trust / f"{name}.pub").unlink()
            self._former[name].append(FormerKey(name, key, fate == keys.REVOKED))
        if self.admits(name):
            moved = list((self.folder / ISSUED).glob(f"{name}.*.moved"))
            serials = [
                tls.read_certificate(p).serial_number for p in (self.certificate_path(name), *moved)
            ]
            # Only a broker has a certificate and no signing key.
            for folder in [self.folder] if key else [self.folder, self.folder / _BROKERS]:
                earlier = tls.read_revocations(folder) or ()
                revoked = self._credential.revocation_list(earlier, serials)
                write_file(folder / tls.REVOCATIONS, pem_of(revoked))
            self.certificate_path(name).replace(self._withdrawn_path(name))
            for path in moved:
                path.unlink()

    def _broker_files(self, name: str, admitted: set[str]) -> dict[str, str]:
        certificate = tls.read_certificate(self.certificate_path(name))
        key = certificate.public_key()
        has_moved = not names_hosts(certificate, self._hosts(name))
        if has_moved and isinstance(key, ec.EllipticCurvePublicKey):
            # The old certificate is kept, to be revoked with the new one.
            moved = self.folder / ISSUED / f"{name}.{certificate.serial_number:x}.moved"
            write_file(moved, pem_of(certificate))
            self._certify(name, key)
        revocations = self._copy(self.folder / tls.REVOCATIONS)
        return revocations | {
            mosquitto.CONFIGURATION: mosquitto.configuration(
                self.network, name, admitted, bool(revocations)
            ),
            mosquitto.ACCESS_LIST: mosquitto.access_list(self.network, name, admitted),
        }

    def _trust_files(self, name: str, last: Bundle | None) -> dict[str, str]:
        """Return the public keys for this node's bundle, by their paths in its folder.

        Former peers' keys stay in the bundle, so that the node hears if one is revoked later.
        """
        files, peers = {}, {name, *self.network.peers(name)}
        known = [Path(place).name for place in last.files if place.endswith(".pub")] if last else []
        for peer in peers | {file.partition(".")[0] for file in known}:
            if key := self._trust.get(peer):
                apart = f"{keys.UNLINKED}/{peer}.{key.fingerprint.hex()}"
                files[f"{peer if peer in peers else apart}.pub"] = key
            for old in self._former[peer]:
                fate = keys.REVOKED if old.revoked else keys.RETIRED
                files[f"{fate}/{peer}.{old.key.fingerprint.hex()}.pub"] = old.key
        return {
            f"{keys.TRUST_FOLDER}/{place}": files[place].pem().decode() for place in sorted(files)
        }

    @staticmethod
    def _copy(path: Path) -> dict[str, str]:
        return {path.name: read_exact_text(path)} if path.exists() else {}
