"""The one place where counts become a result: for live runs, records and tables alike."""

from collections.abc import Sequence

from framefree.evidence.counts import Block
from framefree.evidence.reasons import detector_warning, reason
from framefree.evidence.result import Light, Result, step_of, whole_if_possible
from framefree.evidence.squares import Squares
from framefree.evidence.standard import Standard


def judge(
    blocks: Sequence[Block],
    parties: int,
    standard: Standard,
    *,
    light: Light,
    strategy: str | None = None,
    warnings: Sequence[str] = (),
    shortfall: str | None = None,
) -> Result:
    test = Squares(blocks, parties, standard)
    return Result(
        verdict="entangled" if test.entangled else "inconclusive",
        reason=reason(test, blocks, shortfall),
        warnings=[*warnings, *([] if light == "simulated" else detector_warning(test))],
        strategy=strategy,
        criterion=standard.criterion,
        alpha=standard.alpha,
        tolerance_deg=standard.tolerance_deg,
        detector_ratio=standard.detector_ratio,
        log10_evidence=test.log10_evidence,
        sum_of_squares=test.raw_sum,
        sum_of_squares_low=test.sum_low,
        max_tolerance_deg=test.max_tolerance_deg,
        settings=len(blocks),
        pairs=whole_if_possible(sum(block.pairs for block in blocks)),
        light=light,
        steps=[step_of(block) for block in blocks],
    )
