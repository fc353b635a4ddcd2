"""What a strategy is, and what it may know of the lab."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from itertools import product

from framefree_alice.strategies.measure import Measure
from framefree_shared.evidence.parameters import CriterionName, TestParameters
from framefree_shared.evidence.proofs import Solution
from framefree_shared.evidence.steps import Step
from framefree_shared.limits import MAX_PARTIES
from framefree_shared.protocol.terms import Capabilities, Terms
from framefree_shared.quantum.axes import AXES, Axis, Setting, same_setting
from framefree_shared.quantum.frames import Frame, setting_in, triad_of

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
