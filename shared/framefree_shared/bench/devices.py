"""What a driver has to do. These are public, through `framefree`.

Drivers are plain blocking classes, and each runs in a thread. The constructor takes the keys of
its table in node.toml, checks the device's identity, and raises if it is the wrong one.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray


class Mount(Protocol):
    def move_to(self, angle_deg: float) -> float:
        """Turn to a reading from 0° to 360°. Once at rest, return the reading read back."""

    def close(self) -> None: ...


class Filter(Protocol):
    def place(self, inside: bool) -> None:
        """Move the filter into the beam or out of it, and return once it is there."""

    def close(self) -> None: ...


@dataclass(frozen=True)
class Tags:
    times_ps: NDArray[np.int64]  # ascending, and not negative
    channels: NDArray[np.int64]  # the device's own numbers
    up_to_ps: int  # no later read holds a tag before this time
    lost: bool = False  # whether tags since the last read may be missing


class Tagger(Protocol):
    @property
    def tick_ps(self) -> int: ...

    def start(self) -> None:
        """Begin a run. The clock may start anywhere."""

    def read(self) -> Tags:
        """All tags since the last read, without waiting for more."""

    def stop(self) -> None: ...

    def close(self) -> None: ...
