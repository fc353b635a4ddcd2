"""The verdict in words that a physicist can act on."""

import math
from collections.abc import Sequence

from framefree_shared.evidence.criteria.bets import Bets
from framefree_shared.evidence.criteria.squares import Squares
from framefree_shared.evidence.findings import DataSet, Findings
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.steps import step_of
from framefree_shared.evidence.witness.check import tolerance_deg_of

# An `entangled` from a file that would not stand at this detector ratio gets a warning.
_PLAUSIBLE_DETECTOR_RATIO = 0.8
_NOTABLE_DOUBLE_SHARE = 0.01
_RUINOUS_DOUBLE_SHARE = 0.1
_MOST_NAMED = 5


def reason(findings: Findings, names: Sequence[str], shortfall: str | None) -> str:
    """Return the sentence that explains the verdict and, if it is inconclusive, what to do.

    `shortfall` says why the data stop short, with the cure, if the caller knows.
    """
    if findings.entangled:
        return _entangled(findings, names)
    if (share := findings.data_set.double_share or 0) > _RUINOUS_DOUBLE_SHARE:
        return (
            f"Classical light could give these counts, since {share:.0%} of the pairs had a double "
            "click: the test needs one photon a side, so turn the source down."
        )
    if findings.broken:
        return (
            "The apparatus is outside its tolerance, since no quantum state explains these counts: "
            "look for a drifting source, a wrong axis, or unequal or dead detectors."
        )
    if findings.wagers:
        return _lost_bets(findings.wagers, shortfall)
    if findings.squares in findings.tests:
        return _short_sum(findings, shortfall)
    found = "A separable state still explains these counts"
    if findings.max_tolerance_deg is not None:
        return f"{found}, with {_devices(findings.data_set.parameters)}: {_calibrate(findings)}."
    if shortfall:
        return f"{found}, but {shortfall}."
    return f"{found}: the light may not be entangled; if it is, more pairs or settings are needed."


def _entangled(findings: Findings, names: Sequence[str]) -> str:
    chance = f"gives such evidence with probability at most {findings.data_set.parameters.alpha:g}"
    if findings.wagers:
        return (
            f"The light is entangled: a separable source, even a drifting or hostile one, {chance}."
        )
    total = ""
    if findings.squares in findings.tests and findings.squares.entangled:
        total = f"the squared correlations add up to {findings.squares.raw_sum:.3f}, and "
    if findings.data_set.parties == 2:
        mirror = ", and one frame is mirrored" if findings.mirrored else ""
        return f"The light is entangled{mirror}: {total}a separable source {chance}."
    shown = "The parties are not fully separable, though which of them are entangled is open"
    if findings.genuinely_three_party:
        shown = "All three parties are genuinely entangled, across every cut"
        total *= (findings.squares.sum_low or 0) > 3
    elif pairs := findings.entangled_pairs:
        listed = "; ".join(f"{names[a]} and {names[b]}" for a, b in pairs)
        shown = f"The parties are not fully separable, and these pairs are entangled ({listed})"
    return f"{shown}: {total}a source for which that is false {chance}."


def _lost_bets(wagers: Bets, shortfall: str | None) -> str:
    if not wagers.placed:
        cure = shortfall or "try without `strict`, with more pairs or settings"
        return f"The first blocks showed no entanglement that strict mode could bet on: {cure}."
    if wagers.log_evidence <= 0:
        if 2 * wagers.empty >= wagers.placed:
            return (
                f"{wagers.empty} of {wagers.placed} bets were lost, since their plates came late "
                "or no pair arrived in time: check the mounts, the network and the light."
            )
        return (
            "The light looked entangled in settings that it could foresee, but not in "
            f"{wagers.placed} random ones: the source may drift, or its entanglement is too weak."
        )
    cure = shortfall or "the entanglement is weak; raise `max_settings`"
    return f"The evidence grew over {wagers.placed} random settings, but not far enough: {cure}."


def _short_sum(findings: Findings, shortfall: str | None) -> str:
    test = findings.squares
    if test.mixes_frames:
        cure = "use `criterion='witness'`, or " if test.parties == 2 else ""
        return (
            "The axes of one party are not at right angles to each other, so their squared "
            f"correlations cannot be added: {cure}measure along one set of x, y and z a party."
        )
    total = test.raw_sum
    if total is None:
        return f"No correlation could be tested: {shortfall or 'the data hold no pairs'}."
    found = f"The squared correlations add up to {total:.3f}"
    if total > 1:
        return f"{found}, {_unproven_excess(findings, test)}."
    if shortfall:
        return f"{found}, not above 1, but {shortfall}."
    cure = "try `criterion='witness'`" if not findings.pairs else "check the source and background"
    if test.terms < 3**test.parties:
        return f"{found} over {test.terms} of {3**test.parties} settings: measure more, or {cure}."
    return (
        f"{found} over all {test.terms} settings, not above 1: the light is either not entangled "
        f"or too noisy for this test, so {cure}."
    )


def _unproven_excess(findings: Findings, test: Squares) -> str:
    factor = test.pairs_factor
    if factor is None:
        cure = "the light may not be entangled; if it is, calibrate better and take more pairs"
        if findings.max_tolerance_deg is not None:
            cure = _calibrate(findings)
        return f"but a product state can reach that with {_devices(test.parameters)}: {cure}"
    times = math.ceil(1.2 * factor) if factor < 1000 else "over 1000"
    return (
        "but a product state can reach that by counting noise: if the excess is real, "
        f"{times} times as many pairs a setting should show it"
    )


def _devices(parameters: TestParameters) -> str:
    ratio = parameters.detector_ratio
    detectors = f" and a detector ratio of {ratio:g}" if ratio < 1 else ""
    detectors = " and unknown detector ratios" if parameters.detectors else detectors
    return f"axis errors of {parameters.tolerance_deg:g}°{detectors}"


def _calibrate(findings: Findings) -> str:
    needed_deg = _floor(findings.max_tolerance_deg or 0.0, 3)
    return f"they would show entanglement with axes calibrated to {needed_deg:g}° or better"


def apparatus_warnings(findings: Findings) -> list[str]:
    """Return what the counts say against the declared devices."""
    warnings = []
    if findings.misfits:
        worst = max(findings.misfits, key=lambda each: each.fitting.axis_delta)
        warnings.append(
            "The apparatus is outside its tolerance: no quantum state explains the counts unless "
            f"the axes are {tolerance_deg_of(worst.fitting):.2g}° off. They were judged with "
            f"{tolerance_deg_of(worst.judged):.2g}° in place of "
            f"{worst.parameters.tolerance_deg:g}°."
        )
    elif findings.broken:
        warnings.append(
            "The apparatus is outside its tolerance: no quantum state of this many parties has "
            "so large a sum of squares, so the sum was not used."
        )
    if findings.mirrored:
        warnings.append(
            "The counts fit a state only if one party's frame is mirrored. That does not weaken "
            "the verdict. Check whether R and L, or the two detectors' cables, are swapped there."
        )
    return warnings


def light_warnings(data_set: DataSet) -> list[str]:
    """Return warnings of double clicks, and of settings that saw no light."""
    warnings = []
    if (share := data_set.double_share or 0) > _NOTABLE_DOUBLE_SHARE:
        warnings.append(
            f"{share:.1%} of the pairs had a double click, so the light often has several photons "
            "a side. Each such pair was counted against entanglement."
        )
    # A bet whose plates were late is empty too, and says nothing of the light.
    empty = [step_of(block).name for block in data_set.blocks if not (block.pairs or block.bet)]
    if empty and data_set.parameters.rules.warns_of_empty_settings:
        names = list(dict.fromkeys(empty))
        listed = ", ".join(names[:_MOST_NAMED]) + (" and others" * (len(names) > _MOST_NAMED))
        warnings.append(
            f"There are no counts at {listed}, so no correlation is known there. Check that the "
            "source and the detectors were on."
        )
    return warnings


def detector_warning(findings: Findings) -> list[str]:
    """Return a warning if the verdict would not survive a plausible detector mismatch.

    A file says nothing of its detectors, and unequal ones imitate correlation.
    """
    if not findings.entangled or findings.data_set.parameters.detectors:
        return []
    if findings.min_detector_ratio <= _PLAUSIBLE_DETECTOR_RATIO:
        return []
    survived = -_floor(-findings.min_detector_ratio, 3)
    return [
        f"The verdict stands only if each party's weaker detector has at least {survived:.1%} of "
        "the stronger one's efficiency (with one detector a side: if the source was that steady). "
        "Measure the mismatch and declare it with `detector_ratio`."
    ]


def _floor(value: float, decimals: int) -> float:
    return math.floor(value * 10.0**decimals) / 10.0**decimals
