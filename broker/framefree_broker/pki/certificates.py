"""A network's own certificate authority, for mutual TLS with the broker."""

import base64
import ipaddress
import secrets
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

_LIFETIME = timedelta(days=3650)
_AUTHORITY_LIFETIME = 3 * _LIFETIME  # so that certificates can be renewed
_CLOCK_MARGIN = timedelta(days=2)  # lab machines are often set to the wrong time zone
# No certificate or revocation list begins like this, so a signature cannot serve for both.
_BUNDLE_MARK = b"framefree bundle\0"


@dataclass(frozen=True)
class Credential:
    """The authority's private key and certificate, and all that it signs with them."""

    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    def issue(
        self, name: str, key: ec.EllipticCurvePublicKey, hosts: Sequence[str]
    ) -> x509.Certificate:
        """Return a signed certificate for a node or, with `hosts`, for a broker.

        A broker's is valid for a client too, since a broker is the client of those it bridges to.
        """
        issuer = self.certificate
        end = min(datetime.now(UTC) + _LIFETIME, issuer.not_valid_after_utc)
        builder = _builder(_name(name), key, issuer.subject, self.key, end)
        client, server = ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH
        uses = x509.ExtendedKeyUsage([client, server] if hosts else [client])
        builder = builder.add_extension(uses, critical=False)
        if hosts:
            names = x509.SubjectAlternativeName([_alternative_name(host) for host in hosts])
            builder = builder.add_extension(names, critical=False)
        return builder.sign(self.key, hashes.SHA256())

    def bundle_signature(self, content: bytes) -> str:
        """Return the authority's signature over a bundle's content."""
        signature = self.key.sign(_BUNDLE_MARK + content, ec.ECDSA(hashes.SHA256()))
        return base64.b64encode(signature).decode()

    def revocation_list(
        self, earlier: Iterable[x509.RevokedCertificate], serials: Iterable[int]
    ) -> x509.CertificateRevocationList:
        """Return a signed revocation list with the earlier entries and these serial numbers.

        It lasts as long as the authority, since a list that expired would shut out every node.
        """
        start = datetime.now(UTC) - _CLOCK_MARGIN
        dated = x509.RevokedCertificateBuilder().revocation_date(start)
        entries = [dated.serial_number(serial).build() for serial in serials]
        issued_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        builder = x509.CertificateRevocationListBuilder(revoked_certificates=[*earlier, *entries])
        return (
            builder.issuer_name(self.certificate.subject)
            .last_update(start)
            .next_update(self.certificate.not_valid_after_utc)
            .add_extension(issued_by, critical=False)
            .sign(self.key, hashes.SHA256())
        )


def new_authority() -> Credential:
    """Return a new authority's key, with its self-signed certificate."""
    key = new_tls_key()
    # A name of its own makes a mix-up of two networks show as "unknown authority".
    name = _name(f"framefree authority {secrets.token_hex(4)}")
    end = datetime.now(UTC) + _AUTHORITY_LIFETIME
    builder = _builder(name, key.public_key(), name, key, end, is_authority=True)
    return Credential(key, builder.sign(key, hashes.SHA256()))


def new_tls_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def signed_bundle(authority: x509.Certificate, content: bytes, signature: str) -> bool:
    """Return whether the authority with this certificate has signed a bundle's content."""
    if not isinstance(key := authority.public_key(), ec.EllipticCurvePublicKey):
        return False
    try:
        key.verify(base64.b64decode(signature), _BUNDLE_MARK + content, ec.ECDSA(hashes.SHA256()))
    except (InvalidSignature, ValueError):
        return False
    return True


def names_hosts(certificate: x509.Certificate, hosts: Sequence[str]) -> bool:
    """Return whether the certificate is valid for all of these hosts."""
    names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    return all(_alternative_name(host) in list(names) for host in hosts)


def _builder(
    subject: x509.Name,
    key: ec.EllipticCurvePublicKey,
    issuer: x509.Name,
    issuer_key: ec.EllipticCurvePrivateKey,
    end: datetime,
    is_authority: bool = False,
) -> x509.CertificateBuilder:
    """Return a certificate builder with every extension that Python 3.13's strict checks need."""
    now = datetime.now(UTC)
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    issued_by = x509.AuthorityKeyIdentifier.from_issuer_public_key(issuer_key.public_key())
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(now - _CLOCK_MARGIN)
        .not_valid_after(end)
        .add_extension(x509.BasicConstraints(is_authority, 0 if is_authority else None), True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
        .add_extension(issued_by, critical=False)
    )


def _name(common_name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, common_name)])


def _alternative_name(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)
