"""Turns a measurement axis into the moves of two wave plates and a filter."""

from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from functools import partial

from framefree_shared.bench.device_manager import Device
from framefree_shared.bench.mount_tolerance import MOST_MISS_DEG, is_within, max_miss_deg
from framefree_shared.channel.background import Background
from framefree_shared.channel.loops import finish_all
from framefree_shared.errors import DeviceError
from framefree_shared.quantum.axes import Axis
from framefree_shared.quantum.plates import Angles, Plates


class Optics:
    """A bench's quarter-wave plate, half-wave plate and optional filter, moved together."""

    def __init__(self, plates: Plates, devices: Mapping[str, Device]) -> None:
        self.plates = plates
        self.has_filter = "filter" in devices
        self.devices = devices
        self._angles: Angles = (0.0, 0.0)
        self._known: dict[str, float | bool] = {}

    @property
    def extra_tilt_deg(self) -> float:
        """How much further an axis may be wrong, if mounts may miss by more than usual."""
        # A turn of a plate by 1° moves the axis by at most 4° times sin(retardance / 2).
        gains = {"quarter": 3.3, "half": 4.0}
        return sum(
            gain * (max_miss_deg(self.devices[role].driver) - MOST_MISS_DEG)
            for role, gain in gains.items()
        )

    @asynccontextmanager
    async def in_run(self) -> AsyncIterator[None]:
        """Use the mounts for one run, which fails if an abandoned move returns meanwhile."""
        self._known.clear()  # someone may have touched the mounts, so each is moved and read back
        moving = [device for role, device in self.devices.items() if role != "tagger"]
        async with Background() as background:
            for device in moving:
                device.abandoned.on_late_return = partial(_spoil_run, background, device.name)
            try:
                yield
            finally:
                for device in moving:
                    device.abandoned.on_late_return = None

    async def set_basis(self, axis: Axis, filtered: bool) -> None:
        """Move the plates and the filter at once, and return when all are in place."""
        self._angles = self.plates.angles(axis, self._angles)
        wanted: dict[str, float | bool] = dict(zip(("quarter", "half"), self._angles, strict=True))
        if self.has_filter:
            wanted["filter"] = filtered
        await finish_all(self._move(role, goal) for role, goal in wanted.items())

    async def _move(self, role: str, goal: float | bool) -> None:
        device, known = self.devices[role], self._known.pop(role, None)
        driver = device.driver
        if known is not None and abs(known - goal) < 0.001:
            goal = known
        elif isinstance(goal, bool):
            await device.call(f"move {'in' if goal else 'out'}", lambda: driver.place(goal))
        else:
            request = f"turn to {goal:.2f}°"
            reached_deg = await device.call(request, lambda: float(driver.move_to(goal)))
            if not is_within(reached_deg, goal, max_miss_deg(driver)):
                raise device.fault(request, f"it reads {reached_deg:.2f}°")
        self._known[role] = goal


def _spoil_run(background: Background, name: str, request: str) -> None:
    background.fail(
        DeviceError(
            f"{name} may have moved during this run: an earlier request to {request}, which had "
            "hung, has only now returned. This run does not count. Run again."
        )
    )
