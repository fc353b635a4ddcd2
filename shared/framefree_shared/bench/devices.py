"""What a driver has to do. These are public, through `framefree`.

Drivers are plain blocking classes, and each runs in a thread. The constructor takes the keys of
its table in node.toml, checks the device's identity, and raises if it is the wrong one.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray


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


class ShotBench(Protocol):
    """A bench with numbered shots in place of time tags, as ions, atoms and colour centres have.

    Shots with the same number at all parties belong together. Number only the heralded ones if
    most attempts fail. A run calls `measure` at all parties at once, with the same shots.

    It may also have these attributes:
        tolerance_deg: How far an axis may be wrong on the Bloch sphere; 1 by default.
        axes: The only axes on offer, such as "zx". Both ends of each must be possible.
        shots_per_s: About how fast it is, so that a call takes some 10 s at most; 100 by default.
        simulated: True if its outcomes are not real, which every result then says.
    """

    def next_shot(self) -> int:
        """Return the number of the first shot that can still be measured."""

    def measure(self, shots: range, axes: NDArray[np.float64]) -> ArrayLike:
        """Measure each shot along its row of `axes`. Return +1, -1 or, if it is lost, 0 for each.

        All rows are one Bloch vector or its opposite, at random. Really measure along each as it
        is given, since that cancels any bias of the readout.
        """

    def close(self) -> None:
        """Release the hardware. A bench that is passed in from Python is never closed."""


class TagBench(Tagger, Protocol):
    """A bench for photons that sets its own analyser, and is its own time tagger.

    It may have the attributes `tolerance_deg`, `axes` and `simulated` of a `ShotBench`, and:
        channels: The tagger's numbers of the + detector and any − detector; [1, 2] by default.
        detector_ratio: Its weaker detector's efficiency over the stronger's; unknown by default.
        latency_s: At least the shortest delay from a click to its being read; 0.05 by default.
    """

    def set_axis(self, axis: tuple[float, float, float]) -> None:
        """Make the + detector see this Bloch vector, and return once the analyser is at rest."""
