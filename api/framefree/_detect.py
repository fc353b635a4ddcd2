"""A run against a lab's own measuring function."""

from __future__ import annotations  # so that help() shows short types

from collections.abc import Callable, Mapping, Sequence

from framefree._arguments import check_callable, public, watcher_of
from framefree_alice.function import CountsFunction, FunctionBenches, detect_with
from framefree_alice.strategies.plan import StrategySpec
from framefree_node.options import (
    RunOptions,
    SimulatedBenchOptions,
)
from framefree_shared.evidence.parameters import REAL_DEVICE_TOLERANCE_DEG
from framefree_shared.models import checked
from framefree_shared.options import DEFAULT_ALPHA, DEFAULT_PAIRS
from framefree_shared.presentation.result import Result


@public(RunOptions, SimulatedBenchOptions)
def detect(
    measure: CountsFunction,
    *,
    parties: int = 2,
    strategy: StrategySpec = "adaptive",
    criterion: str | None = None,
    alpha: float = DEFAULT_ALPHA,
    tolerance_deg: float = REAL_DEVICE_TOLERANCE_DEG,
    detector_ratio: float | None = None,
    pairs: int = DEFAULT_PAIRS,
    max_settings: int | None = None,
    minimize: str = "settings",
    strict: bool = False,
    figures: bool | None = None,
    target: str | Sequence[complex] | None = None,
    until: str | Mapping[str, float] | None = None,
    axes: str | Sequence[Sequence[float]] | None = None,
    on_step: Callable[[Result], object] | None = None,
) -> Result:
    """Run a strategy against your own measuring function, in this process and with no broker.

    It uses the same strategies and evidence as a run over the network. If the function fails, the
    error names the setting, and its `steps` holds the counts so far.

    Args:
        measure: Called as `measure(axes, pairs)`, with a Bloch vector for each party in that
            party's own frame. It counts about that many fresh pairs, and returns the raw counts,
            as {"++": 480, "+-": 9, "-+": 12, "--": 499} or as numbers in that order. An outcome
            may be left out only if the others add up to `pairs`. If the function also has a
            parameter `filtered`, a strategy may ask it for the second party's filter.
        parties: How many parties there are, from 2 to 6.
        tolerance_deg: The largest error of each party's axes, on the Bloch sphere.

    Returns:
        The verdict, with all that it rests on.

    Raises:
        InputError: An argument cannot be used, or the function or the strategy gave nonsense.
        DeviceError: The function raised an exception.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(1)
        >>> def singlet(axes, pairs):
        ...     unlike = (1 + np.clip(np.dot(*axes), -1, 1)) / 4
        ...     return rng.multinomial(pairs, [0.5 - unlike, unlike, unlike, 0.5 - unlike])
        >>> detect(singlet).verdict
        'entangled'
    """
    run = checked(
        RunOptions,
        strategy=strategy,
        criterion=criterion,
        alpha=alpha,
        tolerance_deg=tolerance_deg,
        detector_ratio=detector_ratio,
        pairs=pairs,
        max_settings=max_settings,
        minimize=minimize,
        strict=strict,
        figures=figures,
        target=target,
        until=until,
    )
    check_callable(measure, "measure")
    benches = checked(FunctionBenches, parties=parties, tolerance_deg=tolerance_deg, axes=axes)
    return detect_with(measure, run.plan(), benches, watcher_of(on_step))
