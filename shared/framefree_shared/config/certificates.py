"""The TLS certificates in a node's or a broker's folder."""

import ssl
from datetime import UTC, datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.exceptions import InvalidSignature

from framefree_shared.config.credentials import COPY_AGAIN, load_pem, private_key_of
from framefree_shared.errors import InputError

TLS_KEY = "tls.key"
TLS_CERTIFICATE = "tls.crt"
AUTHORITY_CERTIFICATE = "ca.crt"
REVOCATIONS = "ca.crl"
EXPIRY_WARNING = timedelta(days=30)

_RENEW = "Renew it with `framefree keys rotate`, or `framefree keys request`."


def certificate_of(pem: bytes) -> x509.Certificate:
    """Parse a PEM certificate, or raise ValueError if it is damaged.

    The library parses some fields only when they are first used, so they are all read here.
    """
    certificate = x509.load_pem_x509_certificate(pem)
    try:
        _ = certificate.public_key(), certificate.signature_hash_algorithm
        _ = certificate.subject, certificate.issuer
        _ = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    except (TypeError, KeyError) as error:
        raise ValueError("a field is damaged") from error
    return certificate


def read_certificate(path: Path) -> x509.Certificate:
    return load_pem(path, "certificate", certificate_of)


def holder_of(certificate: x509.Certificate) -> str:
    """Return the name that a certificate is made out to."""
    return certificate.subject.rfc4514_string().removeprefix("CN=")


def read_revocations(folder: Path) -> x509.CertificateRevocationList | None:
    """Return the folder's certificate revocation list, or None if it has none."""
    path = folder / REVOCATIONS
    return load_pem(path, "revocation list", x509.load_pem_x509_crl) if path.exists() else None


def client_tls(folder: Path, name: str) -> ssl.SSLContext:
    """Return the TLS context with which this node connects to the broker, or raise InputError."""
    if holder_of(check_certificate(folder)) != name:
        raise InputError(
            f"{folder / TLS_CERTIFICATE}: the certificate is not made out to {name}, so the "
            f"broker would not give this node its topics. {COPY_AGAIN}"
        )
    try:
        context = ssl.create_default_context(cafile=folder / AUTHORITY_CERTIFICATE)
        context.load_cert_chain(folder / TLS_CERTIFICATE, folder / TLS_KEY)
        if (folder / REVOCATIONS).exists():  # a broker can be revoked too
            context.load_verify_locations(folder / REVOCATIONS)
            context.verify_flags |= ssl.VERIFY_CRL_CHECK_LEAF
    except ssl.SSLError as error:
        raise InputError(
            f"{folder}: TLS cannot use its certificates ({error}). {COPY_AGAIN}"
        ) from error
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.minimum_version = ssl.TLSVersion.TLSv1_3
    return context


def check_certificate(folder: Path) -> x509.Certificate:
    """Return the folder's certificate. Raise InputError if its issuer, key or dates are wrong.

    This finds here, with its cause, what the other end would refuse without giving one.
    """
    path = folder / TLS_CERTIFICATE
    certificate = read_certificate(path)
    authority = read_certificate(folder / AUTHORITY_CERTIFICATE)
    key = load_pem(folder / TLS_KEY, "certificate's key", private_key_of)
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature) as error:
        raise InputError(
            f"{path}: the certificate is foreign: the authority in {AUTHORITY_CERTIFICATE} did not "
            f"issue it. {COPY_AGAIN}"
        ) from error
    if certificate.public_key() != key.public_key():
        raise InputError(
            f"{folder / TLS_KEY}: the key is not that of the certificate. {COPY_AGAIN}"
        )
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if not start <= datetime.now(UTC) <= end:
        raise InputError(
            f"{path}: the certificate is valid only from {start:%Y-%m-%d} to {end:%Y-%m-%d}. "
            f"Check this machine's date. {_RENEW}"
        )
    return certificate


def expiry(folder: Path) -> datetime | None:
    """Return when the folder's certificate expires, or None if there is no certificate.

    No certificate outlives that of its authority.
    """
    path = folder / TLS_CERTIFICATE
    return read_certificate(path).not_valid_after_utc if path.exists() else None


def expiry_warning(folder: Path) -> str | None:
    """Return a warning if the folder's certificate expires within 30 days, and otherwise None."""
    end = expiry(folder)
    if end is None or end - datetime.now(UTC) > EXPIRY_WARNING:
        return None
    return f"The certificate {folder / TLS_CERTIFICATE} expires on {end:%Y-%m-%d}. {_RENEW}"
