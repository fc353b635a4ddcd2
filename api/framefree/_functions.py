"""The public functions. Options mean what the command line's do: see `docs/reference.md`."""

from os import PathLike
from pathlib import Path
from typing import Literal, TypedDict, Unpack

from framefree_node.options import LightOptions, NodeOptions, checked, number_of_runs
from framefree_node.roles import lead_from_folder
from framefree_node.series import Recording, Series
from framefree_node.simulation import simulate_series
from framefree_shared.analysis import judge_table
from framefree_shared.channel.loops import run_blocking
from framefree_shared.errors import InputError
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.result import Result
from framefree_shared.formats.records import verified_results
from framefree_shared.formats.tables.columns import Choices
from framefree_shared.formats.tables.table import read_table
from framefree_shared.protocol.terms import Terms
from framefree_source.model import StateSpec

AnyPath = str | PathLike[str]


class _JudgingOptions(TypedDict, total=False):
    criterion: str | None
    alpha: float
    tolerance_deg: float | None
    detector_ratio: float


class _RunOptions(_JudgingOptions, total=False):
    strategy: str
    pairs: int
    max_settings: int | None
    minimize: str
    strict: bool
    window_ps: int | None


class _SimulationOptions(_RunOptions, total=False):
    frames: Literal["random", "aligned"]
    seed: int | None
    axes: str | None
    scenario: AnyPath | None
    axis_error_deg: float | None


def simulate(
    state: StateSpec = "bell",
    **options: Unpack[_SimulationOptions],
) -> Result:
    """One run on simulated light: a state's name, a .npy file, a ket or a density matrix."""
    first, *others = simulate_runs(state, **options)
    if others:
        raise InputError("state: it is a stack, with one run each. Use simulate_runs.")
    return first


def simulate_runs(
    state: StateSpec = "bell",
    runs: int | None = None,
    **options: Unpack[_SimulationOptions],
) -> list[Result]:
    """Many runs, each in fresh frames. A stack of density matrices gives one run each."""
    _check_names(options, _SimulationOptions)
    frames, seed = options.pop("frames", None), options.pop("seed", None)
    node = checked(NodeOptions, frames=frames, seed=seed, axes=options.pop("axes", None))
    error_deg, scenario = options.pop("axis_error_deg", None), options.pop("scenario", None)
    light = LightOptions(
        state, axis_error_deg=error_deg, scenario=None if scenario is None else str(scenario)
    )
    source_model = light.source_model(node)
    results: list[Result] = []
    series = Series(checked(Terms, **options), number_of_runs(runs, source_model), results.append)
    run_blocking(simulate_series(series, source_model, node, Recording()), virtual_time=True)
    return results


def analyze(
    table: AnyPath,
    *,
    counts: str | int | None = None,
    time: str | int | None = None,
    sheet: str | None = None,
    **options: Unpack[_JudgingOptions],
) -> Result:
    """Judge a table of counts. `counts` and `time` name columns where they are ambiguous."""
    _check_names(options, _JudgingOptions)
    parameters = checked(TestParameters, **options)
    choices = Choices(*(None if name is None else str(name) for name in (counts, time, sheet)))
    return judge_table(read_table(_path(table), choices), parameters)


def lead(
    folder: AnyPath,
    *,
    link: str | None = None,
    record: AnyPath | None = None,
    timeout_s: float | None = None,
    **options: Unpack[_RunOptions],
) -> Result:
    """Lead one run from Alice's folder, with the broker and the other nodes running."""
    _check_names(options, _RunOptions)
    results: list[Result] = []
    series = Series(checked(Terms, **options), 1, results.append)
    node = checked(NodeOptions, timeout_s=timeout_s)
    recorder = Recording(None if record is None else _path(record)).recorder()
    run_blocking(lead_from_folder(_path(folder), series, node, recorder, link))
    return results[0]


def verify(record: AnyPath, *, trust: AnyPath) -> list[Result]:
    """Check a record against the public keys in a node's folder. One result a run.

    A torn record gives its whole runs, each with a warning that says so.
    """
    return verified_results(_path(record), _path(trust))[0]


def _path(given: object) -> Path:
    if not isinstance(given, str | PathLike):
        raise InputError(
            f"A {type(given).__name__} is not a path. Give the name of a file or folder."
        )
    return Path(given)


def _check_names(options: _JudgingOptions, known: type) -> None:
    if unknown := [name for name in options if name not in known.__annotations__]:
        raise InputError(
            f"{unknown[0]} is not an option here. Use one of {', '.join(known.__annotations__)}."
        )
