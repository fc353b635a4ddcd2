"""Gathers projections into settings: rows whose directions are the same up to sign."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from framefree.errors import InputError
from framefree.evidence.counts import Block
from framefree.files.rows import Row
from framefree.limits import MAX_TABLE_AXES
from framefree.quantum.axes import AXES, SAME_AXIS_RAD, Axis, Setting


@dataclass
class Group:
    """One setting's rows, by outcome in the order of `Block.counts`."""

    axes: Setting
    rows: dict[int, list[Row]] = field(default_factory=dict)

    @property
    def complete(self) -> bool:
        # An absent row is not a zero: a table of "++" rows alone would look perfectly correlated.
        return len(self.rows) == 1 << len(self.axes)

    def block(self, untimed_rows_last_alike: bool = False) -> Block:
        cells = [self.rows[outcome] for outcome in sorted(self.rows)]
        counts = tuple(sum(row.count for row in rows) for rows in cells)
        untimed = 1.0 if untimed_rows_last_alike else 0.0
        exposures = tuple(sum(row.exposure or untimed for row in rows) for rows in cells)
        return Block(self.axes, counts, exposures=exposures if len(set(exposures)) > 1 else None)


def groups_of(rows: Sequence[Row]) -> list[Group]:
    axes = _Axes()
    groups: dict[Setting, Group] = {}
    for row in rows:
        signed = [axes.find(direction, row.place) for direction in row.directions]
        setting = tuple(axis for axis, _ in signed)
        outcome = sum(minus << shift for shift, (_, minus) in enumerate(reversed(signed)))
        groups.setdefault(setting, Group(setting)).rows.setdefault(outcome, []).append(row)
    return list(groups.values())


class _Axes:
    """The + end of an axis is that of x, y or z, or else the end that the table names first."""

    def __init__(self) -> None:
        self._axes = list(AXES.values())
        self._matrix = np.zeros((MAX_TABLE_AXES + len(AXES), 3))
        self._matrix[: len(AXES)] = self._axes
        self._known: dict[Axis, tuple[Axis, bool]] = {}

    def find(self, direction: Axis, place: str) -> tuple[Axis, bool]:
        """The axis, and whether `direction` is its − end."""
        if direction not in self._known:
            self._known[direction] = self._search(direction, place)
        return self._known[direction]

    def _search(self, direction: Axis, place: str) -> tuple[Axis, bool]:
        overlaps = self._matrix[: len(self._axes)] @ direction
        nearest = int(np.argmax(np.abs(overlaps)))
        if abs(overlaps[nearest]) >= 1 - SAME_AXIS_RAD**2 / 2:
            return self._axes[nearest], bool(overlaps[nearest] < 0)
        if len(self._axes) == len(self._matrix):
            raise InputError(
                f"{place}: the table has over {MAX_TABLE_AXES} different axes. Give the nominal "
                "axes, and cover their scatter with --tolerance."
            )
        self._matrix[len(self._axes)] = direction
        self._axes.append(direction)
        return direction, False
