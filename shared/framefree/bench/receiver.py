"""What every party does to its clicks before their times are compared."""

import secrets

import numpy as np

from framefree.bench.base import Station
from framefree.protocol.messages import Tuning
from framefree.quantum.axes import Axis, same_axis
from framefree.timing.clicks import Clicks
from framefree.timing.detectors import tidied

_FINE_TICK_PS = 250


class Receiver:
    def __init__(self, station: Station) -> None:
        self.abilities = station.abilities
        self.tuning: Tuning | None = None
        self._station = station
        self._basis = 0
        # A real source must not foresee which clicks are dropped; a simulation has to repeat.
        self._salt = [] if self.abilities.light == "simulated" else list(secrets.token_bytes(16))

    async def point(self, axis: Axis, filtered: bool) -> int:
        if self.abilities.passive:  # it measures every basis at once, so one is merely chosen
            bases = enumerate(self.abilities.axes or ())
            self._basis = next(number for number, own in bases if same_axis(axis, own))
        return await self._station.point(axis, filtered)

    async def scan(self, start_ps: int, stop_ps: int) -> Clicks:
        """Of every detector: without delays and echoes, and with their efficiencies made equal."""
        clicks = await self._station.count(start_ps, stop_ps)
        if (tuning := self.tuning) is None:
            return clicks
        # Whole ticks keep the times small on the wire, where that loses nothing.
        tick_ps = self.abilities.tick_ps if self.abilities.tick_ps <= _FINE_TICK_PS else 1
        delays_ps = [tick_ps * round(delay / tick_ps) for delay in tuning.delays_ps]
        clicks = tidied(clicks, delays_ps, tuning.hold_off_ps).between(start_ps, stop_ps)
        if min(tuning.keep) < 1:
            keep = np.array(tuning.keep, dtype=np.float32).take(clicks.channels)
            rng = np.random.default_rng([*self._salt, start_ps, len(clicks)])
            clicks = clicks[rng.random(len(clicks), dtype=np.float32) < keep]
        return clicks

    async def count(self, start_ps: int, stop_ps: int, flipped: bool) -> Clicks:
        """Of the chosen basis, with channel 1 for −. An analyser that is `flipped` points the
        opposite way, which is how a single detector sees −."""
        clicks = await self.scan(start_ps, stop_ps)
        if self.abilities.passive:
            clicks = clicks[clicks.channels >> 1 == self._basis]
        return Clicks(clicks.times_ps, (clicks.channels ^ np.uint8(flipped)) & np.uint8(1))
