"""A checkup as JSON that the leader has signed, which any MQTT client can read."""

import base64
from typing import Annotated, Literal

from pydantic import Field

from framefree_monitor.checkup import Checkup
from framefree_shared.errors import BadMessage
from framefree_shared.limits import MAX_STATUS_BYTES
from framefree_shared.models import Model, Name
from framefree_shared.protocol.keys import Identity, Trust


class _Signed(Model):
    format: Literal[1]
    signer: Name
    checkup: str  # JSON within JSON, so that the signed bytes survive any parser
    signature: Annotated[str, Field(max_length=8000)]


def signed_status(checkup: Checkup, identity: Identity) -> bytes:
    """Return the checkup as a signed status message."""
    text = checkup.model_dump_json()
    signature = base64.b64encode(identity.sign(text.encode(), "status")).decode()
    signed = _Signed(format=1, signer=identity.name, checkup=text, signature=signature)
    return signed.model_dump_json().encode()


def checked_status(data: bytes, trust: Trust) -> Checkup:
    """Return the checkup in a status message. Raise BadMessage unless its leader signed it."""
    if len(data) > MAX_STATUS_BYTES:
        raise BadMessage(f"it has {len(data)} bytes, over the limit of {MAX_STATUS_BYTES}")
    try:
        signed = _Signed.model_validate_json(data)
        key, signature = trust.get(signed.signer), base64.b64decode(signed.signature)
        if key is None or not key.signed(signed.checkup.encode(), signature, "status"):
            raise BadMessage(f"it is not signed with the trusted key of {signed.signer}")
        checkup = Checkup.model_validate_json(signed.checkup)
    except ValueError as error:
        raise BadMessage("it is not a status that this release can read") from error
    if checkup.leader != signed.signer:
        raise BadMessage(f"{signed.signer} signed it, but does not lead {checkup.key}")
    return checkup
