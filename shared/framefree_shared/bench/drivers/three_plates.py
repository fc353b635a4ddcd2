"""Wave plates in rotation mounts, as a polarisation controller."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, validate_call

from framefree_shared.bench.kinds import opener
from framefree_shared.bench.replies import is_within, max_miss_deg
from framefree_shared.config.bench import DeviceConfig
from framefree_shared.errors import DeviceError, InputError

_UNKNOWN_DEG = 180.0


class ThreePlates:
    """The controller driver for wave plates. A drive is their mounts' readings in degrees.

    `mounts` has a table for each, in the light's order, with the keys of a mount's driver. By
    default they hold a quarter-, a half- and a quarter-wave plate. Their zeros need not be known.
    """

    @validate_call
    def __init__(
        self,
        mounts: Annotated[list[DeviceConfig], Field(min_length=2, max_length=8)],
        retardances_deg: list[float] | None = None,
        name: str = "controller",
        folder: Path = Path(),
    ) -> None:
        self.retardances_deg = retardances_deg or [90.0, 180.0, 90.0]
        if len(self.retardances_deg) != len(mounts):
            raise InputError(f"{name}.retardances_deg needs one value for each of its mounts.")
        self.ranges = [(0.0, 359.9)] * len(mounts)
        self._mounts: list[Any] = []
        self._set_deg: list[float | None] = [None] * len(mounts)
        with ExitStack() as stack:
            for number, config in enumerate(mounts, start=1):
                # Homing would undo the last alignment.
                place, extras = f"{name}.mounts.{number}", {"home": False}
                self._mounts.append(opener("mount", config, place, folder, extras)())
                stack.callback(self._mounts[-1].close)
            self._closing = stack.pop_all()

    def read_drive(self) -> list[float]:
        """Return the readings. A mount whose driver cannot give one is taken to be half-way."""
        return [
            mount.read_deg() % 360 if hasattr(mount, "read_deg") else last or _UNKNOWN_DEG
            for mount, last in zip(self._mounts, self._set_deg, strict=True)
        ]

    def set_drive(self, drive: Sequence[float]) -> None:
        with ThreadPoolExecutor(len(self._mounts)) as threads:
            list(threads.map(self._turn, range(len(self._mounts)), drive))

    def close(self) -> None:
        self._closing.close()

    def _turn(self, number: int, angle_deg: float) -> None:
        mount, last_deg, self._set_deg[number] = self._mounts[number], self._set_deg[number], None
        if angle_deg != last_deg:
            reached_deg = float(mount.move_to(angle_deg))
            if not is_within(reached_deg, angle_deg, max_miss_deg(mount)):
                raise DeviceError(f"mount {number + 1} reads {reached_deg:.2f}°")
        self._set_deg[number] = angle_deg
