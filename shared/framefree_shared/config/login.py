"""The files with which a node logs in at an institution's broker."""

import ssl
from pathlib import Path

from framefree_shared.config.broker import BrokerConfig
from framefree_shared.config.certificates import TLS_CERTIFICATE, TLS_KEY, client_tls
from framefree_shared.errors import InputError
from framefree_shared.files import read_exact_text, read_text
from framefree_shared.limits import MAX_CONFIG_BYTES

_LONGEST_PASSWORD_BYTES = 65_535  # MQTT's limit


def broker_tls(folder: Path, name: str, broker: BrokerConfig) -> ssl.SSLContext | None:
    """Return the TLS context for this broker, or None if it has no TLS. May raise InputError."""
    if not broker.tls:
        return None
    if not broker.is_institutional:
        return client_tls(folder, name)
    authorities = read_authorities(folder / broker.ca_file) if broker.ca_file else None
    context = ssl.create_default_context(cadata=authorities)
    if not broker.username:
        try:
            context.load_cert_chain(folder / TLS_CERTIFICATE, folder / TLS_KEY)
        except OSError as error:
            raise InputError(
                f"{folder}: without broker.username, the node logs in with {TLS_CERTIFICATE} and "
                f"{TLS_KEY}, which cannot be used ({error}). Give a username, or copy them again."
            ) from error
    return context


def read_authorities(path: Path) -> str:
    """Return the PEM certificates in this file, or raise InputError if TLS cannot use them."""
    text = read_text(path, MAX_CONFIG_BYTES).encode("ascii", "ignore").decode()
    try:
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=text)
    except (ssl.SSLError, ValueError) as error:
        raise InputError(
            f"{path}: it holds no certificate in PEM form. Ask the broker's administrator for the "
            "authority's certificate, in a file that starts with -----BEGIN CERTIFICATE-----."
        ) from error
    return text


def read_password(folder: Path, broker: BrokerConfig) -> str | None:
    """Return the password, or None if there is no file of one. No message ever quotes it."""
    if not broker.password_file:
        return None
    path = folder / broker.password_file
    lines = (
        read_exact_text(path, MAX_CONFIG_BYTES).strip("\r\n").splitlines() if path.exists() else []
    )
    if len(lines) != 1 or len(lines[0].encode()) > _LONGEST_PASSWORD_BYTES:
        raise InputError(f"{path}: put the broker's password in this file, alone on one line.")
    return lines[0]
