"""Counts from a lab's own function, which measures at all parties at once."""

import inspect
import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from operator import lt
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from framefree_alice.direct import DirectRun
from framefree_alice.planner import RunPlan
from framefree_shared.config.bench import Axes
from framefree_shared.errors import DeviceError, InputError, printable
from framefree_shared.evidence.counts import Block, outcome_names, step_of, without_visits
from framefree_shared.evidence.parameters import REAL_DEVICE_TOLERANCE_DEG
from framefree_shared.limits import MAX_COUNT, MAX_PARTIES
from framefree_shared.models import Model
from framefree_shared.options import ToleranceDeg
from framefree_shared.presentation.result import Result
from framefree_shared.protocol.terms import Capabilities
from framefree_shared.quantum.axes import Setting

CountsFunction = Callable[..., object]

# Counts that repeat with less than this chance are taken for a copy.
_LEAST_CHANCE = 1e-4
_STRICT_WARNING = (
    "A strict verdict holds only if the source cannot tell the axes from when, or for how long, "
    "the function counts."
)


class FunctionBenches(Model):
    """What the user says of the benches behind the function."""

    parties: Annotated[int, Field(ge=2, le=MAX_PARTIES)] = 2
    tolerance_deg: ToleranceDeg = REAL_DEVICE_TOLERANCE_DEG
    axes: Axes | None = None


def detect_with(
    function: CountsFunction,
    plan: RunPlan,
    benches: FunctionBenches,
    watcher: Callable[[Result], None] | None,
) -> Result:
    """Run a plan against the function. Any error that ends the run keeps its `steps`."""
    counter = _Counter(function)
    bench = Capabilities(
        light="measured",
        tolerance_deg=benches.tolerance_deg,
        has_filter=counter.has_filter,
        ratio_is_unknown=True,
        axes=benches.axes,
        warnings=(_STRICT_WARNING,) if plan.terms.strict else (),
    )
    run = DirectRun(plan, [bench] * benches.parties)
    try:
        while run.advance(counter.count, watcher):
            pass
    except BaseException as error:  # Ctrl-C too
        error.steps = list(map(step_of, without_visits(run.blocks)))  # type: ignore[attr-defined]
        raise
    result = run.result(is_final=True)
    return replace(result, warnings=[*result.warnings, counter.stale]) if counter.stale else result


class _Counter:
    """Calls the function, and checks that it gives fresh counts."""

    def __init__(self, function: CountsFunction) -> None:
        self.stale: str | None = None  # the warning, once the function has given old counts
        self.has_filter = False
        with suppress(TypeError, ValueError):  # not every callable has a signature
            self.has_filter = "filtered" in inspect.signature(function).parameters
        self._function = function
        # For each setting, its last counts and the chance that they have repeated so often.
        self._last: dict[tuple[Setting, bool], tuple[tuple[int, ...], float]] = {}
        self._first: tuple[int, int] | None = None  # the pairs given, and those asked for
        self._risen: tuple[int, ...] | None = ()  # the last counts, until any has fallen

    def count(self, block: Block, pairs: int) -> tuple[int, ...] | None:
        """Return the block's counts, or None if they hold earlier ones again."""
        name = step_of(block).name
        options = {"filtered": block.filtered} if self.has_filter else {}
        try:
            reply = self._function(block.axes, pairs, **options)
        except Exception as error:
            raise DeviceError(
                f"measure failed at {name}: {printable(repr(error), 300)}."
            ) from error
        try:
            counts = checked_counts(reply, len(block.axes), pairs)
        except ValueError as error:
            shown = printable(repr(reply), 120)
            raise InputError(f"measure gave {shown} at {name}, but {error}.") from None
        if self._is_copy((block.axes, block.filtered), counts):
            self.stale = (
                f"The function gave exactly the same counts again at {name}, so the run stopped. "
                "Copies are no new evidence: count afresh at each call, and do not reuse a seed."
            )
        elif self._is_running_total(counts, pairs):
            self.stale = (
                f"The function's counts at {name} seem to include the earlier ones, so the run "
                "stopped. Clear the counters before each call."
            )
        return None if self.stale else counts

    def _is_copy(self, key: tuple[Setting, bool], counts: tuple[int, ...]) -> bool:
        last, chance = self._last.get(key, ((), 1.0))
        chance = chance * _chance_of_repeat(counts) if counts == last else 1.0
        self._last[key] = counts, chance
        return chance < _LEAST_CHANCE

    def _is_running_total(self, counts: tuple[int, ...], pairs: int) -> bool:
        """Return whether no count has ever fallen, and the total is too large for one block."""
        total = sum(counts)
        self._first = given, asked = self._first or (total, pairs)
        if self._risen is None or any(map(lt, counts, self._risen)):
            self._risen = None
            return False
        self._risen = counts
        # A function may count the pairs that it is asked for, or for a fixed time.
        scale = max(1, pairs / asked)
        return given > 0 and total > scale * (1.4 * given + 5 * math.sqrt(2 * given))


def checked_counts(reply: Any, parties: int, pairs: int | None) -> tuple[int, ...]:
    """Return a reply's counts in the order of a block's, or raise ValueError with the cause.

    An outcome may be left out only if the others add up to `pairs`, or if that is None.
    """
    names, missing = outcome_names(parties), []
    if callable(getattr(reply, "to_dict", None)):  # a pandas Series
        reply = reply.to_dict()
    if isinstance(reply, Mapping):
        given = {str(key).replace("−", "-"): value for key, value in reply.items()}
        if len(given) < len(reply) or given.keys() - names:
            raise ValueError(
                f"its keys must be outcomes such as '{names[1]}', with + or - for each party in "
                "the order of the axes"
            )
        missing = [name for name in names if name not in given]
        reply = [given.get(name, 0) for name in names]
    array = np.zeros(0)
    with suppress(TypeError, ValueError, OverflowError):
        array = np.asarray(reply)
        array = np.zeros(0) if array.dtype.kind not in "iuf" else array.astype(np.float64)
    if array.shape not in ((len(names),), (2,) * parties):
        raise ValueError(f"it must give a count for each of {', '.join(names)}")
    if not ((array >= 0) & (array <= MAX_COUNT) & (array == np.round(array))).all():
        raise ValueError("raw counts are whole numbers from 0 to 10¹²: give no rates or chances")
    # "++" and "--" alone would look perfectly correlated.
    if missing and pairs not in (None, array.sum()):
        raise ValueError(f"the outcome '{missing[0]}' is missing. Give it too, even as 0")
    return tuple(map(int, array.ravel()))


def _chance_of_repeat(counts: tuple[int, ...]) -> float:
    """Return about the chance that a second sample of the same size has these very counts."""
    spreads = math.prod(1 + 4 * math.pi * count for count in counts)
    return math.sqrt((1 + 4 * math.pi * sum(counts)) / spreads)
