"""The interface of a strategy: what it may ask for, what it may know, and how it is run."""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from framefree_shared.errors import BadMessage, FramefreeError, InputError, printable
from framefree_shared.evidence.counts import Step, outcome_names
from framefree_shared.evidence.forecast import components_of
from framefree_shared.evidence.parameters import CriterionName, TestParameters
from framefree_shared.evidence.proofs import Solution
from framefree_shared.evidence.witness.certificate import packed
from framefree_shared.limits import MAX_PARTIES
from framefree_shared.protocol.messages import MAX_LABEL_LENGTH
from framefree_shared.protocol.terms import Capabilities, Terms
from framefree_shared.quantum.axes import AXES, Axis, Setting, same_setting, unit
from framefree_shared.quantum.frames import Frame, setting_in, triad_of

# A forecast of plain chances does not say how sure it is, so it is tried as worth this many pairs.
_CERTAINTIES = np.array([10.0, 100.0, 1000.0, 10_000.0, 100_000.0])


@dataclass(frozen=True, init=False)
class Measure:
    """A strategy's request for one block. The strategy yields it, and gets back its `Step`.

    Args:
        axes: A Bloch vector for each party, in that party's own frame, or a name such as "zx".
            Only a vector's direction matters.
        label: What results call the block; up to 40 characters.
        pairs: Count only about this many pairs. By default a block has the run's `pairs`.
        filtered: Put the second party's filter in the beam. Such a block is never tested.
        calibration: The block only helps to choose later ones, so `squares` leaves it out.
        forecast: For two parties, the expected chances of "++", "+-", "-+" and "--", as a mapping
            or in that order. A good forecast strengthens the evidence under `witness`. Bad ones
            cost at most a factor of two in all, and none can cause a false verdict.

    Example:
        >>> Measure(axes=((0, 0, 1), (1, 0, 0))) == Measure("zx")
        True
    """

    axes: Setting
    label: str
    pairs: int | None
    filtered: bool
    calibration: bool
    forecast: bytes  # a mixture of Dirichlet distributions, as the protocol carries it

    def __init__(
        self,
        axes: str | ArrayLike,
        *,
        label: str = "",
        pairs: int | None = None,
        filtered: bool = False,
        calibration: bool = False,
        forecast: Mapping[str, float] | Sequence[float] | bytes | None = None,
    ) -> None:
        if not isinstance(label, str) or label != printable(label, MAX_LABEL_LENGTH):
            raise _refusal("label", label, f"up to {MAX_LABEL_LENGTH} characters on one line")
        if pairs is not None and not (isinstance(pairs, Integral) and pairs > 0):
            raise _refusal("pairs", pairs, "a positive whole number")
        self.__dict__.update(
            axes=_setting(axes),
            label=label,
            pairs=None if pairs is None else int(pairs),
            filtered=bool(filtered),
            calibration=bool(calibration),
            forecast=b"" if forecast is None else _packed_forecast(forecast),
        )


def _setting(axes: Any) -> Setting:
    with suppress(ArithmeticError, KeyError, TypeError, ValueError):
        return tuple(AXES[axis] if isinstance(axis, str) else _direction(axis) for axis in axes)
    raise _refusal("axes", axes, 'a Bloch vector for each party, or a name such as "zx"')


def _direction(vector: Any) -> Axis:
    x, y, z = map(float, vector)
    if not math.isfinite(length := math.hypot(x, y, z)):
        raise ValueError("not finite")
    # Scaling again could change the last digit, and a second visit would then look like a new axis.
    return (x, y, z) if abs(length - 1) < 1e-12 else unit((x, y, z))


def _packed_forecast(forecast: Any) -> bytes:
    with suppress(BadMessage, KeyError, TypeError, ValueError):
        if isinstance(forecast, bytes):
            components_of(forecast)
            return forecast
        if isinstance(forecast, Mapping):
            forecast = [forecast[name] for name in outcome_names(2)]
        chances = np.array(forecast, dtype=np.float64).reshape(4)
        if chances.min() > -1e-9 and 0 < chances.sum() < math.inf:
            weights = np.outer(_CERTAINTIES, np.abs(chances) / chances.sum()) + 0.5
            return packed(np.c_[np.ones(len(weights)), weights])
    raise _refusal("forecast", forecast, 'the chances of "++", "+-", "-+" and "--"')


def _refusal(name: str, given: object, wanted: str) -> InputError:
    return InputError(f"Measure: {name} is {printable(repr(given), 80)}. Give {wanted}.")


Plan = Generator[Measure, Step, None]


@dataclass(frozen=True)
class Lab:
    """What a strategy may know. It is the strategy's one argument.

    The public attributes are `parties`, `pairs`, `settings`, `free_axes` and `has_filter`.
    """

    benches: Sequence[Capabilities]
    terms: Terms
    latest: Callable[[], Solution]  # the judgement of the blocks so far

    @property
    def pairs(self) -> int:
        """The number of pairs in a whole block."""
        return self.terms.pairs

    @property
    def parties(self) -> int:
        """The number of parties."""
        return len(self.benches)

    @property
    def parameters(self) -> TestParameters:
        return self.terms.parameters(self.benches)

    @property
    def has_filter(self) -> bool:
        """Whether the second party has a filter."""
        return self.benches[1].has_filter

    @property
    def free_axes(self) -> bool:
        """Whether any axes can be measured. If not, keep to `settings`."""
        return self.recorded is None and all(bench.axes is None for bench in self.benches)

    @cached_property
    def recorded(self) -> list[Setting] | None:
        """The only settings that the light has, if it is replayed."""
        offered = next((b.settings for b in self.benches if b.settings is not None), None)
        if offered is None:
            return None
        whole = (axes for axes in offered if len(axes) == self.parties)
        return [axes for axes in whole if all(map(Capabilities.offers, self.benches, axes))]

    @cached_property
    def settings(self) -> dict[str, Setting]:
        """The settings along each party's own x, y and z that are on offer, by names like "zx"."""
        frames = [self._own_axes(party) for party in range(self.parties)]
        named = {
            "".join(names): tuple(frame[name] for frame, name in zip(frames, names, strict=True))
            for names in product(*frames)
        }
        if self.recorded is None:
            return named
        exact = set(self.recorded)
        return {
            name: axes
            for name, axes in named.items()
            if axes in exact or any(same_setting(axes, offer) for offer in exact)
        }

    def _own_axes(self, party: int) -> dict[str, Axis]:
        offered = self.benches[party].axes
        if self.recorded is not None:
            offered = tuple(dict.fromkeys(axes[party] for axes in self.recorded))
        if offered is None:
            return AXES
        kept: list[Axis] = []
        for axis in offered:  # the first that are at right angles to each other
            if triad_of([*kept, axis]):
                kept.append(axis)
        triad = triad_of(kept)
        return triad.named() if triad else {}


@dataclass(frozen=True)
class Strategy:
    """A generator function that chooses settings, with what it declares about itself.

    A bare generator function can be given wherever a strategy can, and gets these defaults.

    Args:
        choose: Takes a `Lab`, yields a `Measure` for each block, and gets back its `Step`.
        name: What results call it. By default, the function's name.
        criterion: How its counts are judged unless the caller says otherwise.
        stops_at_verdict: Whether a run ends as soon as the evidence decides. If not, it ends
            with the generator, and cannot be strict.
        max_settings: When to give up unless the caller says otherwise. None leaves it to the
            generator, within the limit of 1000.
        max_parties: The most parties that it can serve.
        needs_free_axes: Whether it needs benches that can measure along any axis.
        can_minimize_pairs: Whether it sizes its own blocks under `minimize="pairs"`.
        may_balance: Whether a run may spend light on balancing the detectors where it could
            take their ratio as unknown instead.

    Example:
        >>> def two_settings(lab):
        ...     yield Measure("zz")
        ...     yield Measure("xx")
        >>> strategy = Strategy(two_settings, criterion="squares", max_parties=2)
    """

    choose: Callable[[Lab], Plan]
    _: KW_ONLY
    name: str = ""
    criterion: CriterionName = "witness"
    stops_at_verdict: bool = True
    max_settings: int | None = 100
    max_parties: int = MAX_PARTIES
    needs_free_axes: bool = False
    can_minimize_pairs: bool = False
    may_balance: bool = True


StrategySpec = str | Strategy | Callable[[Lab], Plan]


def settings_in(frames: Sequence[Frame]) -> dict[str, Setting]:
    """Return all settings along the axes of these frames, one a party, by names like "zx"."""
    names = ("".join(letters) for letters in product("zyx", repeat=len(frames)))
    return {name: setting_in(frames, name) for name in names}


def measure_named(name: str, axes: Setting, turned: bool) -> Measure:
    """Return the request for a named setting. In turned frames, its label has primes."""
    return Measure(axes, label="".join(f"{letter}'" for letter in name) if turned else name)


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
