"""A block as users and their strategies see it. Its fields are public, and are keys of the JSON."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from framefree_shared.evidence.counts import Block, Projection, outcome_names
from framefree_shared.quantum.axes import Setting, setting_name


@dataclass(frozen=True, kw_only=True)
class Step:
    """One measured block: its setting, its counts by outcome, and their correlation.

    `correlation` and its standard deviation `error` are None if there were no counts.
    """

    setting: str | None
    label: str
    axes: list[list[float]]
    filtered: bool
    calibration: bool
    counts: dict[str, float]
    exposures: dict[str, float] | None
    correlation: float | None
    error: float | None

    @property
    def name(self) -> str:
        """The label or, without one, each party's polar and azimuthal angle on the Bloch sphere."""
        name = self.label
        if name in ("", "drawn"):
            angles = (
                (math.acos(max(-1, min(1, z))), math.atan2(y, x) % math.tau)
                for x, y, z in self.axes
            )
            name = " ".join("({:.0f}°,{:.0f}°)".format(*map(math.degrees, a)) for a in angles)
        return name + (" filtered" if self.filtered else " calibration" if self.calibration else "")


def step_of(block: Block) -> Step:
    """Return a block as users see it."""
    names = outcome_names(len(block.axes))
    setting = setting_name(block.axes)
    return Step(
        setting=setting,
        label=block.label or setting or "",
        axes=[list(axis) for axis in block.axes],
        filtered=block.filtered,
        calibration=block.calibration,
        counts=dict(zip(names, map(whole_if_possible, block.counts), strict=True)),
        exposures=dict(zip(names, block.exposures, strict=True)) if block.exposures else None,
        correlation=block.correlation if block.pairs else None,
        error=block.error if block.pairs else None,
    )


def block_of(step: Step) -> Block:
    """Return the counts of a live run's step as a block again."""
    return Block(
        tuple((x, y, z) for x, y, z in step.axes),
        tuple(step.counts.values()),
        step.label,
        step.filtered,
        step.calibration,
        exposures=tuple(step.exposures.values()) if step.exposures else None,
    )


def steps_of_loose(projections: Sequence[Projection]) -> list[Step]:
    """Return a step for each setting of a table's loose rows, with the outcomes counted."""
    settings: dict[Setting, list[Projection]] = {}
    for row in projections:
        settings.setdefault(row.axes, []).append(row)
    timed = len({row.exposure for row in projections}) > 1
    steps = []
    for axes, rows in settings.items():
        names = [outcome_names(len(axes))[row.outcome] for row in rows]
        counts, exposures = zip(*((row.count, row.exposure) for row in rows), strict=True)
        whole = len(rows) == 2 ** len(axes)
        step = step_of(Block(axes, counts, exposures=exposures) if whole else Block(axes, (0,) * 4))
        steps.append(
            replace(
                step,
                counts=dict(zip(names, map(whole_if_possible, counts), strict=True)),
                exposures=dict(zip(names, exposures, strict=True)) if timed else None,
                correlation=step.correlation if whole else None,
                error=step.error if whole else None,
            )
        )
    return steps


def whole_if_possible(count: float) -> float:
    """Return a whole count as an int, so that it prints without a point."""
    return int(count) if count == int(count) else count
