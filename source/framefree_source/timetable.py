"""A hostile source that guesses the setting from the time alone.

It knows the axes on offer, the plates' speed, and where they stood during the last block. It is
never told where they are going. If counting starts as soon as the plates have settled, it need not
be: at each moment it serves the setting that would have been reached last.
"""

from bisect import bisect_right
from collections.abc import Sequence

from framefree_shared.quantum.axes import Axis
from framefree_shared.quantum.plates import Plates
from framefree_source.arm import SimulatedArm


class Timetable:
    """The hostile source's schedule of the axis along which it polarises its photons."""

    def __init__(self, axes: Sequence[Axis], arms: Sequence[SimulatedArm], cell_ps: int) -> None:
        self._arms, self._cell_ps = arms, cell_ps
        # Of axes that would be reached at the same time, the last of these is served.
        self._offered = list(reversed(axes))
        self._from_ps, self._axes = [0], [axes[0]]

    def plan(self, now_ps: int) -> None:
        """Work out when all parties could point along each axis. Call it before any plate moves."""
        past = bisect_right(self._from_ps, now_ps)
        del self._from_ps[past:], self._axes[past:]
        takes_ps = {axis: self._takes_ps(axis) for axis in self._offered}
        if now_ps:  # what has just been measured is the least likely to be wanted next
            self._offered.sort(key=lambda axis: takes_ps[axis] > 0)
        for axis in sorted(self._offered, key=takes_ps.__getitem__):
            self._from_ps.append(now_ps + takes_ps[axis])
            self._axes.append(axis)

    def axis(self, at_ps: int) -> Axis:
        return self._axes[bisect_right(self._from_ps, at_ps) - 1]

    def _takes_ps(self, axis: Axis) -> int:
        return max(
            arm.move_ps(Plates().angles(axis, arm.angles), self._cell_ps) for arm in self._arms
        )
