"""What a lab's own bench says of itself, through its attributes."""

from typing import Annotated

from pydantic import Field, ValidationError

from framefree_shared.config.bench import Axes
from framefree_shared.errors import InputError
from framefree_shared.evidence.parameters import REAL_DEVICE_TOLERANCE_DEG
from framefree_shared.models import Model, explain, plain
from framefree_shared.options import DetectorRatio, ToleranceDeg

_SHOT_METHODS = ("next_shot", "measure")
_TAG_METHODS = ("set_axis", "start", "read", "stop")


class Declaration(Model):
    """The attributes that `ShotBench` and `TagBench` describe, with their defaults."""

    has_shots: bool
    tolerance_deg: ToleranceDeg = REAL_DEVICE_TOLERANCE_DEG
    axes: Axes | None = None
    simulated: bool = False
    shots_per_s: Annotated[float, Field(gt=0)] = 100.0
    channels: Annotated[list[int], Field(min_length=1, max_length=2)] = Field(default=[1, 2])
    detector_ratio: DetectorRatio | None = None
    tick_ps: Annotated[int, Field(ge=1, le=10**6)] = 1
    latency_s: Annotated[float, Field(ge=0, le=10)] = 0.05


def declaration_of(bench: object, name: str) -> Declaration:
    """Return what this bench declares, or raise InputError if it is no bench."""
    has_shots, has_tags = (
        all(callable(getattr(bench, method, None)) for method in methods)
        for methods in (_SHOT_METHODS, _TAG_METHODS)
    )
    if isinstance(bench, type) or not (has_shots or has_tags):
        raise InputError(
            f"{name} is no bench. Give an object with the methods {' and '.join(_SHOT_METHODS)} "
            f"(see ShotBench), or with {', '.join(_TAG_METHODS)} (see TagBench)."
        )
    given = {key: getattr(bench, key, None) for key in Declaration.model_fields}
    values = {key: plain(value) for key, value in given.items() if value is not None}
    try:
        return Declaration.model_validate(values | {"has_shots": has_shots})
    except ValidationError as error:
        key, cause = explain(error)[0]
        raise InputError(f"{name}: its attribute {key} {cause}.") from error
