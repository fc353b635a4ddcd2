"""Steps through a strategy, and refuses what the benches cannot measure."""

from collections.abc import Generator

from framefree_alice.strategies.measure import Measure
from framefree_alice.strategies.plan import Lab, Plan, Strategy
from framefree_shared.errors import FramefreeError, InputError, printable
from framefree_shared.evidence.steps import Step
from framefree_shared.quantum.axes import same_setting


class StrategyRunner:
    """One strategy during one run. It may be a user's, so nothing that it does is trusted."""

    def __init__(self, strategy: Strategy, lab: Lab) -> None:
        self._strategy, self._lab = strategy, lab
        self._plan: Plan | None = None

    def next(self, last: Step | None) -> Measure | None:
        """Hand the strategy its last step, and return its next request, or None if it has ended."""
        name, when = self._strategy.name, f"after {last.name}" if last else "at its start"
        try:
            request = self._start() if self._plan is None or last is None else self._plan.send(last)
        except StopIteration:
            return None
        except FramefreeError as error:
            raise InputError(f"The strategy {name} failed {when}. {error}") from error
        except Exception as error:
            cause = printable(repr(error), 300)
            if isinstance(error, AttributeError) and error.name == "send":
                cause += ". `yield from` a list cannot take steps back, so yield in a loop"
            raise FramefreeError(f"The strategy {name} failed {when}: {cause}.") from error
        if fault := self._fault(request):
            raise InputError(f"The strategy {name} failed {when}: {fault}.")
        return request

    def _start(self) -> Measure:
        plan = self._strategy.choose(self._lab)
        if not isinstance(plan, Generator):
            raise InputError("It must be a generator: write `step = yield Measure(axes)` in it.")
        self._plan = plan
        return next(plan)

    def _fault(self, request: object) -> str | None:
        """Return why this request cannot be measured, with the cure."""
        lab = self._lab
        if not isinstance(request, Measure):
            return f"it yielded {printable(repr(request), 80)}. Yield Measure(axes)"
        if len(request.axes) != lab.parties:
            return f"it gave {len(request.axes)} axes for {lab.parties} parties. Give one a party"
        is_offered = all(b.offers(axis) for b, axis in zip(lab.benches, request.axes, strict=True))
        is_recorded = lab.recorded is None or any(
            same_setting(request.axes, axes) for axes in lab.recorded
        )
        if not (is_offered and is_recorded):
            return f"the benches do not offer the axes {request.axes}. Use those of lab.settings"
        if request.filtered and not lab.has_filter:
            return "it asked for a filter, and there is none. Check lab.has_filter first"
        if request.forecast and lab.parties > 2:
            return "it gave a forecast, which is only for two parties. Leave it out"
        return None
