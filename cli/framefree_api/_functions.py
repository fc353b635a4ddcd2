"""The public functions. Options mean what the command line's do: see `docs/reference.md`."""

from os import PathLike
from pathlib import Path
from typing import Literal, TypedDict, Unpack

from framefree.channel.loops import run_blocking
from framefree.errors import InputError
from framefree.evidence.result import Result
from framefree.evidence.standard import Standard
from framefree.files.columns import Choices
from framefree.files.credentials import read_trust
from framefree.files.records import verify_record
from framefree.files.table import read_table
from framefree.protocol.terms import Terms
from framefree_api._analysis import judge_table
from framefree_api._nodes import lead_from
from framefree_api._options import LightOptions, NodeOptions, checked, number_of_runs
from framefree_api._series import Recording, Series
from framefree_api._simulation import simulate_series
from framefree_source.supply import StateSpec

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


def simulate(
    state: StateSpec = "bell",
    *,
    frames: Literal["random", "aligned"] = "random",
    seed: int | None = None,
    **options: Unpack[_RunOptions],
) -> Result:
    """One run on simulated light: a state's name, a .npy file, a ket or a density matrix."""
    first, *others = simulate_runs(state, frames=frames, seed=seed, **options)
    if others:
        raise InputError("state: it is a stack, with one run each. Use simulate_runs.")
    return first


def simulate_runs(
    state: StateSpec = "bell",
    runs: int | None = None,
    *,
    frames: Literal["random", "aligned"] = "random",
    seed: int | None = None,
    **options: Unpack[_RunOptions],
) -> list[Result]:
    """Many runs, each in fresh frames. A stack of density matrices gives one run each."""
    _check_names(options, _RunOptions)
    node = checked(NodeOptions, frames=frames, seed=seed)
    supply = LightOptions(state).supply(node)
    results: list[Result] = []
    series = Series(checked(Terms, **options), number_of_runs(runs, supply), results.append)
    run_blocking(simulate_series(series, supply, node, Recording()), virtual_time=True)
    return results


def analyze(
    table: AnyPath,
    *,
    counts: str | None = None,
    time: str | None = None,
    sheet: str | None = None,
    **options: Unpack[_JudgingOptions],
) -> Result:
    """Judge a table of counts. `counts` and `time` name columns where they are ambiguous."""
    _check_names(options, _JudgingOptions)
    standard = checked(Standard, **options)
    return judge_table(read_table(Path(table), Choices(counts, time, sheet)), standard)


def lead(
    folder: AnyPath,
    *,
    record: AnyPath | None = None,
    timeout_s: float | None = None,
    **options: Unpack[_RunOptions],
) -> Result:
    """Lead one run from Alice's folder, with the broker and the other nodes running."""
    _check_names(options, _RunOptions)
    results: list[Result] = []
    series = Series(checked(Terms, **options), 1, results.append)
    node = checked(NodeOptions, timeout_s=timeout_s)
    recorder = Recording(None if record is None else Path(record)).recorder()
    run_blocking(lead_from(Path(folder), series, node, recorder))
    return results[0]


def verify(record: AnyPath, *, trust: AnyPath) -> list[Result]:
    """Check a record against the public keys in a node's folder. One result a run."""
    return verify_record(Path(record), read_trust(Path(trust)))


def _check_names(options: _JudgingOptions, known: type) -> None:
    if unknown := [name for name in options if name not in known.__annotations__]:
        raise InputError(
            f"{unknown[0]} is not an option here. Use one of {', '.join(known.__annotations__)}."
        )
