"""Alignment through a lab's own function."""

from __future__ import annotations  # so that help() shows short types

from collections.abc import Sequence

from framefree._arguments import check_callable, public
from framefree_alice.alignment.result import Alignment
from framefree_alice.alignment.through_function import MeasureAt
from framefree_node.jobs.align import FunctionAlignOptions, align_function
from framefree_shared.config.health import (
    DEFAULT_ALIGNING_PAIRS,
    DEFAULT_CRITICAL,
    AlignOptions,
)
from framefree_shared.models import checked
from framefree_shared.protocol.controllers import sheet_of


@public(AlignOptions)
def align(
    measure_at: MeasureAt,
    ranges: Sequence[Sequence[float]],
    radians_per_unit: float | Sequence[float] | None = None,
    *,
    response: Sequence[Sequence[float]] | None = None,
    retardances_deg: Sequence[float] | None = None,
    hysteresis: bool | None = None,
    max_pairs: int = DEFAULT_ALIGNING_PAIRS,
    start: Sequence[float] | Alignment | None = None,
    signs: str | Sequence[int] | None = None,
    critical: float = DEFAULT_CRITICAL,
    seed: int | None = None,
) -> Alignment:
    """Find the drive of a polarisation controller that gives the least error rate.

    It fits a model of the fibre and the controller to all counts so far, and needs no broker and no
    driver. It leaves the controller at the best drive known. It tries to do that after a fault or
    Ctrl-C too, and the error then has that `drive`. It gives no verdict on entanglement.

    Args:
        measure_at: Called as `measure_at(drive, pairs)`. It sets the controller, counts about that
            many pairs in all, and returns the raw counts of each setting, as {"zz": {"++": 9, "+-":
            0, "-+": 1, "--": 8}, "zx": ..., "xz": ..., "xx": ...}. "zx" and "xz" may be missing.
        ranges: The lowest and the highest drive of each channel, in the light's order.
        radians_per_unit: The data-sheet gain of channels that are retarders with fixed axes, such
            as fibre squeezers: one number, or one for each. Neighbours have different axes.
        response: Instead, rows of a drive and its retardance in radians, as for liquid crystals.
        retardances_deg: Instead, the retardance of each of some wave plates or fibre paddles. Their
            drives are their angles in degrees.
        hysteresis: Whether to reach each drive from the bottom of the ranges, by a call for 1 pair.
            By default it does so with `radians_per_unit`.
        start: The present drive; by default the middle of the ranges. Better, an earlier result,
            which also holds what was learnt of the controller.
        critical: Light that cannot get below this error rate counts as depolarised.
        seed: Makes the choice of drives repeat.

    Returns:
        The drive, its error rate and the pairs used, and whether the link is aligned.

    Raises:
        InputError: An argument cannot be used, or the function gave something other than counts.
        DeviceError: The function raised an exception.

    Example:
        aligned = align(measure_at, ranges=[(0, 130)] * 4, radians_per_unit=0.08)
        print(aligned.summary)
        aligned = align(measure_at, ranges=[(0, 130)] * 4, radians_per_unit=0.08, start=aligned)
    """
    check_callable(measure_at, "measure_at")
    sheet = sheet_of(
        ranges=ranges,
        radians_per_unit=radians_per_unit,
        response=response,
        retardances_deg=retardances_deg,
        hysteresis=hysteresis,
    )
    drive = start.drive if isinstance(start, Alignment) else start
    options = checked(
        FunctionAlignOptions,
        max_pairs=max_pairs,
        signs=signs,
        start=drive,
        critical=critical,
        seed=seed,
    )
    earlier = start if isinstance(start, Alignment) else None
    return align_function(measure_at, sheet, options, earlier)
