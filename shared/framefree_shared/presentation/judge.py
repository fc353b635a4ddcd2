"""The one place where findings become a result: for live runs, records and tables alike."""

from collections.abc import Sequence
from typing import Any

from framefree_shared.evidence.findings import Findings
from framefree_shared.evidence.link.figures import link_of
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.state.bounds import measured_chsh, state_figures
from framefree_shared.evidence.steps import step_of, steps_of_loose, whole_if_possible
from framefree_shared.models import Provenance
from framefree_shared.presentation import reasons
from framefree_shared.presentation.result import Result


def judge(
    findings: Findings,
    *,
    light: Provenance,
    warn_of_detectors: bool = False,
    names: Sequence[str] = (),
    strategy: str | None = None,
    warnings: Sequence[str] = (),
    shortfall: str | None = None,
) -> Result:
    """Return the result of these findings, with its reason, warnings and link figures.

    `shortfall` says why the data stop short, with the cure, if the caller knows.
    """
    data_set, parameters = findings.data_set, findings.data_set.parameters
    steps = steps_of_loose(data_set.projections) or [step_of(block) for block in data_set.blocks]
    names = names or [f"party {number}" for number in range(1, data_set.parties + 1)]
    warnings = [*warnings, *reasons.apparatus_warnings(findings), *reasons.light_warnings(data_set)]
    if warn_of_detectors:
        warnings += reasons.detector_warning(findings)
    link, figures = None, dict[str, Any]()
    if data_set.parties == 2:
        link = link_of(data_set.blocks, data_set.projections, findings.guards.widened(parameters))
        figures["chsh_measured"] = measured_chsh(data_set.blocks)
        if findings.proof and (proof := findings.proof[0].state):
            figures |= state_figures(findings, proof)
    elif data_set.parties == 3:
        figures["genuinely_entangled"] = findings.genuinely_three_party
    return Result(
        verdict="entangled" if findings.entangled else "inconclusive",
        reason=reasons.reason(findings, names, shortfall),
        warnings=warnings,
        strategy=strategy,
        criterion=parameters.criterion,
        strict=parameters.strict,
        alpha=parameters.alpha,
        tolerance_deg=parameters.tolerance_deg,
        detector_ratio=parameters.least_detector_ratio,
        log10_evidence=findings.log10_evidence,
        sum_of_squares=findings.squares.raw_sum,
        # Its confidence assumes a steady source, and devices within their tolerance.
        sum_of_squares_low=None
        if parameters.strict or findings.broken
        else findings.squares.sum_low,
        sum_settings=list(dict.fromkeys(step_of(block).name for block in findings.squares.blocks)),
        decided_by=findings.strongest.name if findings.entangled else None,
        negativity_low=findings.negativity_low,
        max_tolerance_deg=findings.max_tolerance_deg,
        apparatus_broken=findings.broken,
        mirrored=findings.mirrored,
        unknown_detectors=_unknown_detectors(parameters),
        double_clicks=data_set.double_share,
        parties=data_set.parties,
        entangled_pairs=[[a + 1, b + 1] for a, b in findings.entangled_pairs],
        entangled_with_rest=[party + 1 for party in findings.entangled_with_rest],
        settings=len(steps),
        pairs=whole_if_possible(sum(sum(step.counts.values()) for step in steps)),
        light=light,
        link=link,
        steps=steps,
        **figures,
    )


def _unknown_detectors(parameters: TestParameters) -> dict[str, Any] | None:
    if not parameters.detectors:
        return None
    parties = [
        number for number, party in enumerate(parameters.detectors, start=1) if party.unknown
    ]
    return {"parties": parties, "setting_ratio": parameters.detector_ratio}
