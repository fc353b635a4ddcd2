"""What users get back. The fields are public, and are the keys of the JSON."""

from dataclasses import asdict, dataclass, field
from typing import Any, Literal

from framefree.evidence.counts import Block, outcome_names
from framefree.quantum.axes import setting_name

Verdict = Literal["entangled", "inconclusive"]
Light = Literal["simulated", "replayed", "measured"]


@dataclass(frozen=True, kw_only=True)
class Step:
    """One measured block."""

    setting: str | None
    label: str
    axes: list[list[float]]
    filtered: bool
    calibration: bool
    counts: dict[str, float]
    exposures: dict[str, float] | None
    correlation: float
    error: float


@dataclass(frozen=True, kw_only=True)
class Result:
    """A verdict with all that it rests on. `docs/reference.md` defines each field."""

    verdict: Verdict
    reason: str
    warnings: list[str]
    strategy: str | None
    criterion: str
    alpha: float
    tolerance_deg: float
    detector_ratio: float
    log10_evidence: float
    sum_of_squares: float | None
    sum_of_squares_low: float | None
    max_tolerance_deg: float | None
    settings: int
    pairs: float
    light: Light
    signed_by: list[str] = field(default_factory=list)
    columns: dict[str, str] = field(default_factory=dict)
    steps: list[Step] = field(repr=False)

    @property
    def entangled(self) -> bool:
        return self.verdict == "entangled"

    def to_dict(self) -> dict[str, Any]:
        """The object that `--json` prints."""
        return asdict(self)


def step_of(block: Block) -> Step:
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
        correlation=block.correlation,
        error=block.error,
    )


def whole_if_possible(count: float) -> float:
    return int(count) if count == int(count) else count
