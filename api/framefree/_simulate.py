"""Runs on simulated light."""

from __future__ import annotations  # so that help() shows short types

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

from framefree._arguments import AnyPath, clocks_of, plan_of, public, watcher_of
from framefree_alice.strategies.plan import StrategySpec
from framefree_node.jobs.lead import Recording, Series
from framefree_node.jobs.simulate import simulate_series
from framefree_node.options import LightOptions, NodeOptions, number_of_runs
from framefree_shared.channel.loops import run_blocking
from framefree_shared.errors import InputError
from framefree_shared.models import checked
from framefree_shared.options import DEFAULT_ALPHA
from framefree_shared.presentation.result import Result
from framefree_source.model import StateSpec


@public
def simulate(
    state: StateSpec = "bell",
    *,
    strategy: StrategySpec = "adaptive",
    criterion: str | None = None,
    alpha: float = DEFAULT_ALPHA,
    tolerance_deg: float | None = None,
    detector_ratio: float | None = None,
    pairs: int | None = None,
    max_settings: int | None = None,
    minimize: str = "settings",
    strict: bool = False,
    figures: bool | None = None,
    target: str | Sequence[complex] | None = None,
    until: str | Mapping[str, float] | None = None,
    window_ps: int | None = None,
    offset_s: float | None = None,
    offset_within_s: float | None = None,
    drift_ppm: float | None = None,
    drift_within_ppm: float | None = None,
    frames: Literal["random", "aligned"] | None = None,
    seed: int | None = None,
    axes: str | None = None,
    scenario: AnyPath | None = None,
    axis_error_deg: float | None = None,
    on_step: Callable[[Result], object] | None = None,
) -> Result:
    """Run the real agents once on simulated light, in this process and in virtual time.

    Args:
        state: A name such as "bell", "werner:0.9" or "ghz:3", a .npy file, a ket, or a density
            matrix in the basis HH, HV, VH, VV.

    Returns:
        The verdict, with all that it rests on.

    Example:
        >>> simulate("werner:0.9", seed=1).verdict
        'entangled'
    """
    return _simulate(locals(), is_single=True)[0]


@public
def simulate_runs(
    state: StateSpec = "bell",
    runs: int | None = None,
    *,
    strategy: StrategySpec = "adaptive",
    criterion: str | None = None,
    alpha: float = DEFAULT_ALPHA,
    tolerance_deg: float | None = None,
    detector_ratio: float | None = None,
    pairs: int | None = None,
    max_settings: int | None = None,
    minimize: str = "settings",
    strict: bool = False,
    figures: bool | None = None,
    target: str | Sequence[complex] | None = None,
    until: str | Mapping[str, float] | None = None,
    window_ps: int | None = None,
    offset_s: float | None = None,
    offset_within_s: float | None = None,
    drift_ppm: float | None = None,
    drift_within_ppm: float | None = None,
    frames: Literal["random", "aligned"] | None = None,
    seed: int | None = None,
    axes: str | None = None,
    scenario: AnyPath | None = None,
    axis_error_deg: float | None = None,
    on_step: Callable[[Result], object] | None = None,
) -> list[Result]:
    """Run the real agents many times on simulated light, each time in fresh frames.

    Args:
        state: As for `simulate`, or a stack of density matrices with one run each.
        runs: How many runs. By default one, or one for each state of a stack.

    Returns:
        A result for each run.

    Example:
        >>> [run.verdict for run in simulate_runs("product", 2, strategy="tree", seed=1)]
        ['inconclusive', 'inconclusive']
    """
    return _simulate(locals(), is_single=False)


def _simulate(given: Mapping[str, Any], is_single: bool) -> list[Result]:
    node = checked(
        NodeOptions,
        frames=given["frames"],
        seed=given["seed"],
        axes=given["axes"],
        clocks=clocks_of(given),
    )
    scenario = None if given["scenario"] is None else str(given["scenario"])
    light = LightOptions(given["state"], axis_error_deg=given["axis_error_deg"], scenario=scenario)
    source_model = light.source_model(node)
    if is_single and source_model.runs:
        raise InputError("state: it is a stack, with one run each. Use simulate_runs.")
    runs, results = number_of_runs(given.get("runs"), source_model), list[Result]()
    series = Series(plan_of(given), runs, results.append, watcher_of(given["on_step"]))
    run_blocking(simulate_series(series, source_model, node, Recording()), virtual_time=True)
    return results
