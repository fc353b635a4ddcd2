"""The verdict in words that a physicist can act on."""

import math
from collections.abc import Sequence

from framefree.evidence.counts import Block
from framefree.evidence.squares import Squares

# An `entangled` from a file that would not stand at this detector ratio gets a warning.
_PLAUSIBLE_DETECTOR_RATIO = 0.8


def reason(test: Squares, blocks: Sequence[Block], shortfall: str | None) -> str:
    """`shortfall` says why the data stop short, with the cure, if the caller knows."""
    if test.entangled:
        return _entangled(test)
    if test.mixes_frames:
        return (
            "The axes of one party are not at right angles to each other, so their squared "
            "correlations cannot be added: measure along one set of x, y and z a party."
        )
    total = test.raw_sum
    if total is None:
        return f"No correlation could be tested: {shortfall or 'the data hold no pairs'}."
    found = f"The squared correlations add up to {total:.3f}"
    if total > 1:
        return f"{found}, {_unproven_excess(test)}."
    if shortfall:
        return f"{found}, not above 1, but {shortfall}."
    if test.terms < 3**test.parties:
        turned = any(block.calibration for block in blocks)
        cure = "try --strategy tree, which can use all" if turned else "measure the others"
        return f"{found} over {test.terms} of {3**test.parties} settings, not above 1: {cure}."
    return (
        f"{found} over all {test.terms} settings, not above 1: the light is either not entangled "
        "or too noisy for this criterion, so check the source and the background counts."
    )


def _entangled(test: Squares) -> str:
    subject = "The light is entangled"
    if test.parties > 2:
        subject = f"The {test.parties} parties are not fully separable (not all need be entangled)"
    return (
        f"{subject}: the squared correlations add up to {test.raw_sum:.3f}, and a separable source "
        f"gives such evidence with probability at most {test.standard.alpha:g}."
    )


def _unproven_excess(test: Squares) -> str:
    standard, factor = test.standard, test.pairs_factor
    devices = f"axis errors of {standard.tolerance_deg:g}°"
    if standard.detector_ratio < 1:
        devices += f" and a detector ratio of {standard.detector_ratio:g}"
    if factor is None:
        needed = test.max_tolerance_deg
        cure = "calibrate the devices better, and take more pairs"
        if needed is not None:
            cure = f"it would count with axes calibrated to {_floor(needed, 3):g}° or better"
        return f"but a product state can reach that with {devices}: {cure}"
    times = math.ceil(1.2 * factor) if factor < 1000 else "over 1000"
    return (
        "but a product state can reach that by counting noise: if the excess is real, "
        f"{times} times as many pairs a setting should show it"
    )


def detector_warning(test: Squares) -> list[str]:
    """A file says nothing of its detectors, and unequal ones imitate correlation."""
    if not test.entangled or test.min_detector_ratio <= _PLAUSIBLE_DETECTOR_RATIO:
        return []
    survived = -_floor(-test.min_detector_ratio, 3)
    return [
        f"The verdict stands only if each party's weaker detector has at least {survived:.1%} of "
        "the stronger one's efficiency (with one detector a side: if the source was that steady). "
        "Measure the mismatch and declare it with --detector-ratio."
    ]


def _floor(value: float, decimals: int) -> float:
    return math.floor(value * 10.0**decimals) / 10.0**decimals
