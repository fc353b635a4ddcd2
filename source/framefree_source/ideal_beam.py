"""Simulated light with ideal devices."""

from collections.abc import Sequence

import numpy as np

from framefree_shared.bench.base import ClockReading
from framefree_shared.errors import LinkError
from framefree_shared.limits import MAX_SLICE_PS
from framefree_shared.protocol.terms import Capabilities
from framefree_shared.quantum.born import LOST, Analyser
from framefree_shared.timing.clicks import PS_PER_S, Clicks
from framefree_source.light import LightModel

PAIRS_PER_S = 10_000


class IdealBeam:
    """One run's light, as ideal devices see it.

    Its clock moves only when a bench counts, so nobody has to wait.
    """

    def __init__(self, light: LightModel, parties: Sequence[str], rng: np.random.Generator) -> None:
        self._light = light
        self._parties = parties
        self._rng = rng
        self._analysers: dict[str, Analyser] = {}
        self._block = -1
        self._window_ps = (0, 0)
        self._uncollected: dict[str, Clicks] = {}

    def capabilities(self, party: str) -> Capabilities:
        return self._light.capabilities

    def set_analyser(self, party: str, analyser: Analyser | None) -> int:
        """Set a party's analyser, and return the time from which it stands there."""
        if analyser is None:
            raise LinkError("This source has no emulated mounts.")
        self._analysers[party] = analyser
        if party == self._parties[0]:
            self._block += 1
        return self._window_ps[1]

    def read_clock(self, party: str) -> ClockReading:
        return ClockReading(self._window_ps[1], self._window_ps[1])

    def expose(self, party: str, start_ps: int, stop_ps: int) -> tuple[Clicks, int]:
        """Return a party's clicks in this stretch of time, and the time up to which they reach.

        The first party to ask for a stretch fixes the clicks of all.
        """
        if (start_ps, stop_ps) != self._window_ps or party not in self._uncollected:
            self._emit(start_ps, stop_ps)
        return self._uncollected.pop(party), stop_ps

    def _emit(self, start_ps: int, stop_ps: int) -> None:
        if start_ps < self._window_ps[1] or not 0 < stop_ps - start_ps <= MAX_SLICE_PS:
            raise LinkError("A bench asked for light that has passed, or for too much at once.")
        if unset := [party for party in self._parties if party not in self._analysers]:
            raise LinkError(f"{unset[0]} has no analyser here. All must use the same source.")
        emitted = int(self._rng.poisson(PAIRS_PER_S * (stop_ps - start_ps) / PS_PER_S))
        analysers = [self._analysers[party] for party in self._parties]
        fates = self._light.deal(analysers, self._block, emitted, self._rng)
        times_ps = np.sort(self._rng.integers(start_ps, stop_ps, size=fates.shape[1]))
        self._window_ps = (start_ps, stop_ps)
        for party, fate in zip(self._parties, fates, strict=True):
            arrived = fate != LOST
            self._uncollected[party] = Clicks(times_ps[arrived], fate[arrived].view(np.uint8))
