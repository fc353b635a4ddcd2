"""Mosquitto: its configuration, its access list, and running it."""

import ctypes
import os
import shutil
import signal
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

from framefree.channel.topics import topic
from framefree.errors import InputError, LinkError
from framefree.files.config import BrokerConfig, is_loopback
from framefree.files.credentials import (
    AUTHORITY_CERTIFICATE,
    TLS_CERTIFICATE,
    TLS_KEY,
    check_certificate,
)
from framefree.limits import MAX_MESSAGE_BYTES

CONFIGURATION = "mosquitto.conf"
ACCESS_LIST = "acl"

_USUAL_PLACES = ("/usr/sbin", "/usr/local/sbin", "/opt/homebrew/sbin", "C:/Program Files/mosquitto")
_PR_SET_PDEATHSIG = 1


def configuration(broker: BrokerConfig) -> str:
    address = f" {broker.host}" if is_loopback(broker.host) else ""
    return f"""\
# framefree broker folder, format 1. Paths are relative: start Mosquitto in this folder.
listener {broker.port}{address}
cafile {AUTHORITY_CERTIFICATE}
certfile {TLS_CERTIFICATE}
keyfile {TLS_KEY}
tls_version tlsv1.3

# A client is whoever its certificate says, so no node can take another's topics or session.
require_certificate true
use_identity_as_username true
use_username_as_clientid true
allow_anonymous false
acl_file {ACCESS_LIST}

# Without this, every message waits some 40 ms.
set_tcp_nodelay true
max_packet_size {MAX_MESSAGE_BYTES + 1024}
max_queued_bytes {32 * MAX_MESSAGE_BYTES}
persistence false
log_dest stderr

# Applies only when root starts it: Mosquitto would become a user that cannot read {TLS_KEY}.
user root
"""


def access_list(nodes: Sequence[str]) -> str:
    """A node writes only under its own name, and reads only what is addressed to it."""
    lines = ["# Each node checks its access at start-up with a message to itself."]
    for node in nodes:
        lines += ["", f"user {node}", f"topic write {topic(node, '+')}"]
        lines += [f"topic read {topic('+', node)}"]
    return "\n".join(lines) + "\n"


def find_mosquitto() -> str | None:
    places = os.pathsep.join([os.environ.get("PATH", ""), *_USUAL_PLACES])
    return shutil.which("mosquitto", path=places)


def installed_mosquitto() -> str:
    program = find_mosquitto()
    if program is None:
        raise InputError(
            "Mosquitto is not installed. Install version 2: `sudo apt install mosquitto` on Debian "
            "or Ubuntu, `brew install mosquitto` on macOS, or from mosquitto.org on Windows."
        )
    return program


def run_mosquitto(folder: Path) -> None:
    """Serve until Mosquitto or this process is stopped."""
    if not (folder / CONFIGURATION).is_file():
        raise InputError(
            f"{folder}: it has no {CONFIGURATION}, so it is not a broker's folder. "
            "After `framefree init DIR`, name DIR/broker."
        )
    check_certificate(folder)
    program = installed_mosquitto()
    tie = _end_with_parent if sys.platform == "linux" else None
    with subprocess.Popen([program, "-c", CONFIGURATION], cwd=folder, preexec_fn=tie) as process:
        try:
            status = process.wait()
        finally:
            process.terminate()
    if status:
        raise LinkError(
            f"Mosquitto stopped with status {status}; its last lines above say why. Check that the "
            f"port is free, and {folder / CONFIGURATION}."
        )


def _end_with_parent() -> None:
    """Otherwise killing this process would leave a broker behind, holding the port."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
