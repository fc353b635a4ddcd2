"""Users' options, checked."""

from dataclasses import dataclass, field
from enum import Enum
from pathlib import Path
from typing import Annotated, TypeVar

import numpy as np
from pydantic import Field, ValidationError

from framefree.errors import InputError
from framefree.evidence.standard import ToleranceDeg
from framefree.files.columns import Choices
from framefree.files.config import Axes, Frames, Seed, TimeoutS
from framefree.models import Model, explain
from framefree_source.supply import StateSpec, Supply, replay_supply, state_supply

M = TypeVar("M", bound=Model)


def checked(model: type[M], **options: object) -> M:
    """Options that are None keep their defaults."""
    given = {key: _plain(value) for key, value in options.items() if value is not None}
    try:
        return model.model_validate(given)
    except ValidationError as error:
        faults = [f"{_flag(key)} {cause}" for key, cause in explain(error)]
        raise InputError("; ".join(faults) + ".") from error


def _plain(value: object) -> object:
    if isinstance(value, Enum):
        return value.value
    return value.item() if isinstance(value, np.generic) else value


def _flag(key: str) -> str:
    return "--" + key.removesuffix("_deg").removesuffix("_s").replace("_", "-")


class NodeOptions(Model):
    """Each overrides the node's configuration."""

    frames: Frames | None = None
    axes: Axes | None = None
    seed: Seed | None = None
    timeout_s: TimeoutS | None = None


class _Ranges(Model):
    axis_error_deg: ToleranceDeg = 0.0
    runs: Annotated[int, Field(ge=1)] = 1


@dataclass(frozen=True)
class LightOptions:
    state: StateSpec | None = None
    replay: Path | None = None
    choices: Choices = field(default_factory=Choices)
    axis_error_deg: float | None = None

    def supply(self, node: NodeOptions) -> Supply:
        if self.replay is None:
            if self.choices != Choices():
                raise InputError(
                    "--counts, --time and --sheet describe a table. Add --replay FILE."
                )
            error_deg = checked(_Ranges, axis_error_deg=self.axis_error_deg).axis_error_deg
            return state_supply("bell" if self.state is None else self.state, error_deg)
        if self.state is not None or self.axis_error_deg is not None:
            raise InputError(
                "--replay leaves no room for --state or --axis-error. Give one of them."
            )
        if node.frames == "random":
            raise InputError("A table has pairs only in its own frames. Leave out --frames.")
        return replay_supply(self.replay, self.choices, node.seed)


def number_of_runs(asked: int | None, supply: Supply | None = None) -> int:
    stacked = supply.runs if supply else None
    runs = checked(_Ranges, runs=stacked if asked is None else asked).runs
    if stacked and runs > stacked:
        raise InputError(f"--runs is {runs}, but the stack has {stacked} states. Leave it out.")
    return runs
