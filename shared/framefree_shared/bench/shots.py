"""Makes a bench with numbered shots look like one with time tags, so that both take one path.

Shot n becomes a click at the time n·SHOT_PS, on a clock that all parties share.

Readout is seldom fair: a bright ion is taken for a dark one more often than the reverse. That
imitates correlation. So a secret coin reverses the axis of each shot, and its outcome is reversed
back. Whatever favours one outcome, be it a readout error or a loss, then acts on both alike.
"""

import secrets

import numpy as np
from numpy.typing import NDArray

from framefree_shared.bench.base import ClockReading
from framefree_shared.bench.device_manager import Device
from framefree_shared.bench.devices import ShotBench
from framefree_shared.bench.replies import checked_outcomes, checked_shot
from framefree_shared.protocol.terms import SHOT_PS, Capabilities
from framefree_shared.quantum.axes import AXES, Axis
from framefree_shared.timing.clicks import Clicks


class ShotLease:
    """A bench with numbered shots, while one run holds it."""

    controller = None

    def __init__(self, capabilities: Capabilities, device: Device) -> None:
        self.capabilities = capabilities
        self.salt = secrets.token_bytes(16)
        self._device = device
        self._driver: ShotBench = device.driver
        self._rng = np.random.default_rng(list(self.salt))
        self._axis = AXES["z"]

    async def set_basis(self, axis: Axis, filtered: bool) -> int:
        """Choose the axis of the coming shots, and return the time from which it holds."""
        self._axis = axis
        return (await self.read_clock()).latest_ps

    async def read_clock(self) -> ClockReading:
        """Return the first moment after the last shot that has passed."""
        shot: int = await self._device.call(
            "give its next shot", lambda: checked_shot(self._driver.next_shot())
        )
        at_ps = max(0, (shot - 1) * SHOT_PS + 1)
        return ClockReading(at_ps, at_ps)

    async def count(self, start_ps: int, stop_ps: int) -> Clicks:
        """Measure the shots in this stretch, and return a click for each that was not lost."""
        shots = range(-(-start_ps // SHOT_PS), -(-stop_ps // SHOT_PS))
        outcomes = await self._measure(shots) if shots else np.zeros(0, dtype=np.int64)
        seen = np.flatnonzero(outcomes)
        return Clicks((shots.start + seen) * SHOT_PS, (outcomes[seen] < 0).astype(np.uint8))

    async def _measure(self, shots: range) -> NDArray[np.int64]:
        signs = self._rng.choice((1, -1), len(shots))
        axes = np.outer(signs, self._axis)
        along = "({:.3f}, {:.3f}, {:.3f})".format(*self._axis)
        outcomes: NDArray[np.int64] = await self._device.call(
            f"measure shots {shots[0]} to {shots[-1]} along ±{along}",
            lambda: checked_outcomes(self._driver.measure(shots, axes), len(shots)),
        )
        return np.asarray(outcomes * signs)
