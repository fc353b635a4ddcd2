"""How nodes of different protocol versions tell each other so at once.

Three things stay the same in every version: the envelope, its header, and an `Abort` that has only
a reason. So a node can refuse a greeting of any version, in words that the caller understands.

Version 2 drops a foreign greeting in silence. A caller who hears nothing therefore also sends a
greeting of version 2, the probe. Only such an old node answers it, and so gives itself away.
"""

from framefree_shared.errors import LinkError
from framefree_shared.protocol.envelope import PROTOCOL_VERSION, Envelope, seal
from framefree_shared.protocol.keys import Identity
from framefree_shared.protocol.messages import Abort, Hello
from framefree_shared.protocol.wire import pack

_SILENT_VERSION = 2
_PROBE_NONCE = b"protocol version"


def probe(identity: Identity, run: bytes, parties: tuple[str, ...]) -> Envelope:
    """Return the greeting that only a node of version 2 answers."""
    body = pack((Hello.tag, {"nonce": _PROBE_NONCE, "parties": parties}))
    return seal(
        identity, "message", run, dict.fromkeys(parties[1:], 0), body, version=_SILENT_VERSION
    )


def is_probe(envelope: Envelope) -> bool:
    """Return whether this is a probe, whose sender's real greeting travels beside it."""
    return envelope.header.version == _SILENT_VERSION and _PROBE_NONCE in envelope.body


def refusal(identity: Identity, greeting: Envelope) -> Envelope:
    """Return the answer to a greeting of another version, in that version."""
    header = greeting.header
    reason = _difference(identity.name, PROTOCOL_VERSION, header.sender, header.version)
    peers = [name for name in (header.sender, *header.recipients) if name != identity.name]
    body = pack((Abort.tag, {"reason": reason}))
    return seal(
        identity, "message", header.run, dict.fromkeys(peers, 0), body, version=header.version
    )


def mismatch(identity: Identity, envelope: Envelope) -> LinkError:
    """Return the error that says that this envelope's sender speaks another version."""
    header = envelope.header
    return LinkError(_difference(header.sender, header.version, identity.name, PROTOCOL_VERSION))


def _difference(first: str, first_version: int, second: str, second_version: int) -> str:
    older = first if first_version < second_version else second
    return (
        f"{first} speaks protocol version {first_version}, and {second} speaks version "
        f"{second_version}. Upgrade framefree at {older}."
    )
