"""Messages between a simulated bench and the source. They stand for the light in the fibre."""

from framefree_shared.protocol.messages import ClickCount, Message, TimePs
from framefree_shared.protocol.terms import Capabilities, UnitAxis


class Plug(Message):
    """Benches that name the same run get the two halves of the same pairs."""

    run: bytes
    mounts: bool  # whether this bench turns the emulated mounts


class Plugged(Message):
    bench: Capabilities


class SetAnalyser(Message):
    """Where the analyser physically points. The node's own name for it is not sent."""

    axis: UnitAxis | None  # None: only the time is wanted
    filter_axis: UnitAxis | None


class AnalyserSet(Message):
    at_ps: TimePs


class Expose(Message):
    start_ps: TimePs
    stop_ps: TimePs


class Exposed(Message):
    count: ClickCount
    gaps: bytes
    channels: bytes
    stop_ps: TimePs  # earlier than was asked, if there is too much for one message


class Unplug(Message):
    pass
