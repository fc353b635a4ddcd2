"""Gathers projections into settings: rows whose directions are the same up to sign."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from framefree.errors import InputError
from framefree.evidence.counts import Block, Projection
from framefree.files.rows import Row
from framefree.limits import MAX_TABLE_AXES
from framefree.quantum.axes import AXES, SAME_AXIS_RAD, Axis, Setting


@dataclass(frozen=True)
class Counts:
    blocks: list[Block]  # the complete settings
    projections: list[Projection]  # every row, if most belong to no complete setting


class Groups:
    def __init__(self, rows: Sequence[Row]) -> None:
        self._rows = rows
        axes = _Axes()
        # For each setting and outcome, the numbers of its rows.
        self._cells: dict[Setting, dict[int, list[int]]] = {}
        for number, row in enumerate(rows):
            signed = [axes.find(direction, row.place) for direction in row.directions]
            setting = tuple(axis for axis, _ in signed)
            outcome = sum(minus << shift for shift, (_, minus) in enumerate(reversed(signed)))
            self._cells.setdefault(setting, {}).setdefault(outcome, []).append(number)

    def counts(self, exposures: Sequence[float | None], may_join: bool) -> tuple[Counts, int]:
        """The counts with these exposures of the rows, and how many settings are incomplete."""
        blocks: list[Block] = []
        projections: list[Projection] = []
        for axes, cells in self._cells.items():
            outcomes = sorted(cells)
            counts = tuple(sum(self._rows[n].count for n in cells[o]) for o in outcomes)
            times = tuple(sum(exposures[n] or 0.0 for n in cells[o]) or 1.0 for o in outcomes)
            projections += map(Projection, [axes] * len(cells), outcomes, counts, times)
            # An absent row is not a zero: "++" rows alone would look perfectly correlated.
            if len(cells) == 1 << len(axes):
                blocks.append(Block(axes, counts, exposures=times if len(set(times)) > 1 else None))
        joins = may_join and len(projections) > 2 * sum(len(block.counts) for block in blocks)
        return Counts(blocks, projections if joins else []), len(self._cells) - len(blocks)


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
