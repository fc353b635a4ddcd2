"""Live light for the pipeline: the clicks that the parties have scanned, held for the lock."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from framefree_shared.timing.clicks import Clicks, joined
from framefree_shared.timing.corrections import without_echoes
from framefree_shared.timing.detectors import blind_ps, dead_share, echo_time_ps
from framefree_shared.timing.lock_search import FIRST_LIGHT_S, most_light_s
from framefree_shared.timing.periods import marker_periods_ps, pump_period_ps
from framefree_shared.timing.pipeline import Stretch
from framefree_shared.timing.unfit import detector_faults, refuse

# Dead time and echoes show in so many clicks, or else in this much light.
_FEWEST_CLICKS, _MOST_CLICKS, _LIGHT_FOR_DETECTORS_S = 20_000, 400_000, 1.0
_CLICKS_FOR_A_PERIOD = 2000


@dataclass(kw_only=True)
class Scans(Stretch):
    """A stretch that grows with each scan, and what it has shown of each party's detectors."""

    echoes_ps: list[int]
    hold_offs_ps: list[int] = field(default_factory=list)

    @property
    def light_for_detectors_s(self) -> float:
        """How much light `inspect` needs."""
        return min(_FEWEST_CLICKS / (min(self.singles_per_s) + 1), _LIGHT_FOR_DETECTORS_S)

    def make_room(self, light_s: float) -> float:
        """Return how long to scan to hold this much light. If it is held already, drop half."""
        if light_s < 1.1 * self.light_s:
            self.clicks = [clicks[len(clicks) // 2 :] for clicks in self.clicks]
            self.light_s /= 2
        return max(light_s - self.light_s, FIRST_LIGHT_S / 2)

    def add(self, pieces: list[list[Clicks]], light_s: float) -> None:
        """Add each party's pieces of a scan, and empty their lists to save memory."""
        self.light_s += light_s
        self.searched_s += light_s
        self.singles_per_s = tuple(sum(map(len, scanned)) / light_s for scanned in pieces)
        self.most_light_s = most_light_s(*self.singles_per_s)
        for party, echo_ps in enumerate(self.echoes_ps):
            new = [without_echoes(clicks, echo_ps) for clicks in pieces[party]]
            self.clicks[party], pieces[party] = joined([self.clicks[party], *new]), []

    def inspect(self, parties: Sequence[str], remembered_period_ps: float) -> None:
        """Find the detectors' echoes and dead times, and the pump's period.

        Raises:
            DeviceError: if a detector is saturated, or ticks like a clock.
        """
        firsts = [clicks[:_MOST_CLICKS] for clicks in self.clicks]
        self.echoes_ps = list(map(echo_time_ps, firsts))
        for party, clicks, echo_ps in zip(parties, firsts, self.echoes_ps, strict=True):
            markers_ps = {f"Detector {n + 1}": ps for n, ps in marker_periods_ps(clicks).items()}
            refuse(detector_faults(party, dead_share(clicks), markers_ps))
            self.hold_offs_ps.append(max(echo_ps, blind_ps(clicks, echo_ps)))
        self.clicks = list(map(without_echoes, self.clicks, self.echoes_ps))
        self.pump_period_ps = pump_period_ps(*self.clicks)
        if not self.pump_period_ps and max(map(len, firsts)) < _CLICKS_FOR_A_PERIOD:
            self.pump_period_ps = remembered_period_ps
