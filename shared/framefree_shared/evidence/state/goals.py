"""What a run can be asked to go on until."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Annotated, Literal

from pydantic import BeforeValidator, Field

from framefree_shared.models import Model

GENUINE = "genuinely_entangled"
_BOUNDED = ("fidelity", "target_fidelity", "concurrence")


class Goal(Model):
    """A figure, and the value that its lower bound should reach."""

    figure: Literal["fidelity", "target_fidelity", "concurrence", "genuinely_entangled"]
    value: Annotated[float, Field(gt=0, le=1)]


def _goal(given: object) -> object:
    if isinstance(given, Goal) or (isinstance(given, Mapping) and "figure" in given):
        return given
    with suppress(TypeError, ValueError):
        ((key, value),) = (
            given.items() if isinstance(given, Mapping) else [str(given).partition("=")[::2]]
        )
        key = str(key).strip().lower().replace("-", "_")
        if key in (GENUINE, "genuine") and str(value).strip().lower() in ("", "1", "true", "yes"):
            return {"figure": GENUINE, "value": 1.0}
        if key in _BOUNDED and 0 < float(value) < 1:
            return {"figure": key, "value": float(value)}
    raise ValueError(
        "it should be fidelity, concurrence or target_fidelity with a value between 0 and 1, as in "
        "fidelity=0.9; or genuine"
    )


Until = Annotated[Goal, BeforeValidator(_goal)]
