"""How the error that ends a run at one node becomes an error of the same kind at its peers."""

from framefree_shared.errors import (
    Busy,
    DeviceError,
    FramefreeError,
    LinkError,
    NoLock,
    PeerDown,
    Saturated,
    printable,
)
from framefree_shared.protocol.messages import Abort

_STOPPED, _BUG = "stopped", "bug"
# The first kind that fits gives the code, so each comes before its base class.
_KINDS: dict[str, type[LinkError]] = {
    "busy": Busy,
    "saturated": Saturated,
    "device": DeviceError,
    "no-lock": NoLock,
}


def abort_for(error: BaseException) -> Abort:
    """Return the message that tells the peers why this node ends the run."""
    if not isinstance(error, Exception):  # Ctrl-C, or a cancelled task
        return Abort(code=_STOPPED, reason="it was stopped.")
    if isinstance(error, TimeoutError):
        return Abort(reason="its time limit was reached.")
    if isinstance(error, OSError):
        return Abort(reason=f"its system refused: {printable(error.strerror or 'no cause', 200)}.")
    if not isinstance(error, FramefreeError):
        # Its text could hold anything that this node knows, so only its type is sent.
        return Abort(code=_BUG, reason=printable(type(error).__name__, 200))
    reason = printable(str(error), 1900)
    for code, kind in _KINDS.items():
        if isinstance(error, kind):
            return Abort(code=code, reason=reason)
    return Abort(reason=reason)


def error_for(abort: Abort, sender: str) -> LinkError:
    """Return the error that a peer's abort causes here. An unknown code is a general fault."""
    reason = printable(abort.reason)
    if abort.code == _BUG:
        reason = (
            f"it hit a fault in framefree at {sender} ({reason}). Please report it, with that "
            "node's log."
        )
    kind = PeerDown if abort.code == _STOPPED else _KINDS.get(abort.code, LinkError)
    return kind(f"{sender} ended the run: {reason}")
