"""The options that users give, and their validation."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, TypeVar

from pydantic import Field

from framefree_shared.config.bench import Axes, BenchConfig
from framefree_shared.config.node import TimeoutS
from framefree_shared.errors import InputError, quoted
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.models import USUAL_NAMES, Model, checked
from framefree_shared.options import DeclaredClocks, Frames, Seed, ToleranceDeg
from framefree_source.model import SourceModel, StateSpec, replay_model, state_model
from framefree_source.scenario import scenario_of

M = TypeVar("M", bound=Model)
Overrides = dict[str, object]


def overridden(table: M, options: Overrides) -> M:
    """Return a configuration's table, overridden by those options that are not None."""
    given = {key: value for key, value in options.items() if value is not None}
    return checked(type(table), **table.model_dump() | given)


def picoseconds(text: str | None, option: str) -> float | None:
    """Parse a positive time with its unit, such as 1ns, into picoseconds. Errors name `option`."""
    if text is None:
        return None
    if not (time_ps := _time_ps(text) or 0) > 0:
        raise InputError(
            f"{option} is {quoted(text)}, but needs a positive number and a unit, as in 1ns."
        )
    return time_ps


def seconds(text: str | None, option: str) -> float | None:
    """Parse a time with its unit, such as -1.5ms, into seconds. Errors name `option`."""
    if text is None:
        return None
    if (time_ps := _time_ps(text)) is None:
        raise InputError(f"{option} is {quoted(text)}, but needs a number and a unit, as in 1ms.")
    return time_ps / 1e12


def _time_ps(text: str) -> float | None:
    number = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?"
    found = re.fullmatch(rf"({number}) ?(ps|ns|us|[µμ]s|ms|s)?", text.strip().replace("−", "-"))
    if found is None or (found[2] is None and float(found[1])):  # only zero needs no unit
        return None
    return float(found[1]) * {"ps": 1, "ns": 1e3, "ms": 1e9, "s": 1e12}.get(found[2], 1e6)


class NodeOptions(Model):
    """Options that override a node's configuration where they are given."""

    frames: Frames | None = None
    axes: Axes | None = None
    seed: Seed | None = None
    timeout_s: TimeoutS | None = None
    heartbeat: Path | None = None
    bench: object = None  # a Python caller's own
    clocks: DeclaredClocks = Field(default_factory=DeclaredClocks)

    def applied_to(self, bench: BenchConfig) -> BenchConfig:
        """Return the bench's configuration with these frames, axes and seed, where given."""
        given = self.model_dump(include={"frames", "axes", "seed"}, exclude_none=True)
        if bench.driver != "simulated" and given:
            raise InputError(f"`{next(iter(given))}` is for a simulated bench. Leave it out.")
        return bench.model_copy(update=given)


class _Ranges(Model):
    axis_error_deg: ToleranceDeg = 0.0
    runs: Annotated[int, Field(ge=1)] = 1


@dataclass(frozen=True)
class LightOptions:
    """The user's choice of light: a state, with or without a scenario, or a table to replay."""

    state: StateSpec | None = None
    replay: Path | None = None
    choices: Choices = field(default_factory=Choices)
    axis_error_deg: float | None = None
    scenario: str | None = None
    parties: tuple[str, ...] = ()  # their names, if not the usual ones

    def source_model(self, node: NodeOptions) -> SourceModel:
        """Return the source model for these options. Raise InputError if they conflict."""
        if self.scenario is None:
            return self._ideal_model(node)
        if self.replay or self.axis_error_deg is not None:
            raise InputError(
                "`scenario` brings its own light and errors. "
                "Leave out `replay` and `axis_error_deg`."
            )
        scenario = scenario_of(self.scenario)
        if node.frames == "aligned":
            straight = scenario.every.model_copy(update={"fibre_turned": False})
            scenario = scenario.model_copy(update={"every": straight})
        source_model = self._ideal_model(node)
        if strangers := set(scenario.party) - {*USUAL_NAMES, *self.parties}:
            raise InputError(
                f"{self.scenario}: party.{min(strangers)} is no party. "
                f"Use {', '.join(self.parties or USUAL_NAMES)}."
            )
        return replace(source_model, scenario=scenario)

    def _ideal_model(self, node: NodeOptions) -> SourceModel:
        if self.replay is None:
            if self.choices != Choices():
                raise InputError(
                    "Options such as `counts` and `sheet` describe a table. Add `replay=FILE`."
                )
            error_deg = checked(_Ranges, axis_error_deg=self.axis_error_deg).axis_error_deg
            return state_model("bell" if self.state is None else self.state, error_deg)
        if self.state is not None or self.axis_error_deg is not None:
            raise InputError(
                "`replay` leaves no room for `state` or `axis_error_deg`. Give one of them."
            )
        if node.frames == "random":
            raise InputError("A table has pairs only in its own frames. Leave out `frames`.")
        return replay_model(self.replay, self.choices, node.seed)


def number_of_runs(asked: int | None, source_model: SourceModel | None = None) -> int:
    """Return the number of runs to make: as asked, or else one for each state of a stack, or 1."""
    stacked = source_model.runs if source_model else None
    runs = checked(_Ranges, runs=stacked if asked is None else asked).runs
    if stacked and runs > stacked:
        raise InputError(f"`runs` is {runs}, but the stack has {stacked} states. Leave it out.")
    return runs
