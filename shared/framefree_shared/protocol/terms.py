"""What the parties agree on before any light is counted."""

import math
from collections.abc import Sequence
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from framefree_shared.evidence.parameters import (
    DEFAULT_ALPHA,
    SETTING_DETECTOR_RATIO,
    Alpha,
    Criterion,
    DetectorRatio,
    Detectors,
    TestParameters,
    ToleranceDeg,
)
from framefree_shared.evidence.result import Light
from framefree_shared.limits import MAX_PAIRS_PER_SETTING, MAX_PARTIES, MAX_SETTINGS
from framefree_shared.models import Model
from framefree_shared.quantum.axes import Axis, opposite, same_axis


def _of_unit_length(axis: Axis) -> Axis:
    if abs(math.hypot(*axis) - 1) > 1e-9:
        raise ValueError("an axis must have length 1")
    return axis


UnitAxis = Annotated[Axis, AfterValidator(_of_unit_length)]
UnitSetting = Annotated[tuple[UnitAxis, ...], Field(min_length=2, max_length=MAX_PARTIES)]
Sentence = Annotated[str, Field(max_length=2000)]
StrategyName = Literal["tree", "schmidt", "adaptive", "survey"]

DEFAULT_PAIRS = 4000
# In protocol 2, a survey balanced its detectors only this far.
_LEGACY_SURVEY_RATIO = 0.8


class Capabilities(Model):
    """What a bench can do, and what it says of itself. It holds nothing about the frame."""

    light: Light
    tolerance_deg: ToleranceDeg
    has_filter: bool
    detector_ratio: DetectorRatio = 1.0
    # Whether nobody has declared the ratio. `detector_ratio` is then for tests that need one.
    ratio_is_unknown: bool = False
    detectors: Annotated[int, Field(ge=1, le=6)] = 2
    passive: bool = False  # it cannot turn, and has two detectors for each of its axes
    efficiencies: tuple[Annotated[float, Field(gt=0.01, le=1)], ...] = ()  # if known beforehand
    own_clock: bool = False  # if so, a run begins by finding clocks, delays and efficiencies
    tick_ps: Annotated[int, Field(ge=1, le=10**6)] = 1
    axes: Annotated[tuple[UnitAxis, ...], Field(min_length=1)] | None = None  # None: any
    settings: tuple[UnitSetting, ...] | None = None  # if the light has only some combinations
    warnings: Annotated[tuple[Sentence, ...], Field(max_length=16)] = ()

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        fits = self.detectors == 2 * len(self.axes or ()) if self.passive else self.detectors <= 2
        if not fits or len(self.efficiencies) not in (0, self.detectors):
            raise ValueError("its detectors do not fit its axes")
        return self

    @property
    def can_balance(self) -> bool:
        """Whether a run can measure and cancel the mismatch of its detectors."""
        return self.own_clock and self.detectors == 2 and not self.passive

    def offers(self, axis: Axis) -> bool:
        ends = [axis] if self.passive else [axis, opposite(axis)]
        return self.axes is None or any(same_axis(end, own) for end in ends for own in self.axes)


class Terms(Model):
    """What the leader proposes for a run."""

    strategy: StrategyName = "adaptive"
    criterion: Criterion | None = None  # None: the paper's for its strategies, else the strongest
    minimize: Literal["settings", "pairs"] = "settings"
    strict: bool = False
    alpha: Alpha = DEFAULT_ALPHA
    tolerance_deg: ToleranceDeg | None = None  # None: the worst that a bench declares
    detector_ratio: DetectorRatio | None = None  # likewise
    window_ps: Annotated[int, Field(ge=2, le=10**6)] | None = None  # None: from the measured peak
    pairs: Annotated[int, Field(ge=1, le=MAX_PAIRS_PER_SETTING)] = DEFAULT_PAIRS
    max_settings: Annotated[int, Field(ge=1, le=MAX_SETTINGS)] | None = None

    def parameters(self, benches: Sequence[Capabilities], legacy: bool = False) -> TestParameters:
        """Return the standard of a run on these benches; if `legacy`, as protocol 2 had it."""
        is_papers = self.strategy in ("tree", "schmidt")
        criterion = self.criterion or ("squares" if is_papers else "witness")
        may_be_unknown = (
            criterion == "witness"
            and len(benches) == 2
            and not (legacy or self.strict or self.detector_ratio)
        )
        # A survey has no time to balance, so a bench's own ratio comes on top of an unknown one.
        unknown = [
            may_be_unknown and (b.ratio_is_unknown or (self.strategy == "survey" and b.can_balance))
            for b in benches
        ]
        ratios = [
            SETTING_DETECTOR_RATIO if is_unknown and b.ratio_is_unknown else b.detector_ratio
            for b, is_unknown in zip(benches, unknown, strict=True)
        ]
        if legacy and self.strategy == "survey" and any(bench.own_clock for bench in benches):
            ratios.append(_LEGACY_SURVEY_RATIO)
        declared_deg = max(bench.tolerance_deg for bench in benches)
        return TestParameters(
            criterion=criterion,
            strict=self.strict,
            alpha=self.alpha,
            tolerance_deg=declared_deg if self.tolerance_deg is None else self.tolerance_deg,
            detector_ratio=self.detector_ratio or min(ratios),
            detectors=tuple(map(_detectors, benches, unknown)) if any(unknown) else (),
            balanced_parties=tuple(
                party
                for party, bench in enumerate(benches)
                if bench.can_balance and not (unknown[party] or legacy)
            ),
            legacy=legacy,
        )


def _detectors(bench: Capabilities, is_unknown: bool) -> Detectors:
    bases = bench.axes if bench.passive and is_unknown else None
    return Detectors(unknown=is_unknown, bases=bases or ())
