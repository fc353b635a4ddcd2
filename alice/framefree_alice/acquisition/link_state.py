"""What the leader knows about a link: its rates and calibration, kept from run to run."""

from dataclasses import dataclass, field

from framefree_alice.acquisition.pacing import Pacing
from framefree_shared.protocol.messages import Tuning
from framefree_shared.timing.clock import Clock


@dataclass(frozen=True)
class Rates:
    """The count rates that were seen while the clocks were locked."""

    singles_per_s: tuple[float, ...] = ()  # of each party
    pairs_per_s: tuple[float, ...] = ()  # of the leader with each follower


@dataclass(frozen=True)
class Calibration:
    """All that is needed to tell which clicks of a link are pairs.

    Benches that share a clock need only the first two fields.
    """

    clocks: tuple[Clock, ...]  # each follower's, against the leader's
    window_ps: int
    peak_ps: int = 0  # the window that the coincidence peak alone calls for
    tunings: tuple[Tuning, ...] = ()
    rates: Rates = Rates()
    warnings: tuple[str, ...] = ()


@dataclass
class LinkState:
    """What the runs on one link hand on to each other."""

    pacing: Pacing = field(default_factory=Pacing)
    calibration: Calibration | None = None  # that of the last run which got so far
