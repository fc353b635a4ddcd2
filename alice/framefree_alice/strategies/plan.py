"""The words that strategies are written in: yield a `Measure`, get back its `Block`."""

from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import product

from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.proofs import Solution
from framefree_shared.protocol.terms import Capabilities, Terms
from framefree_shared.quantum.axes import AXES, Axis, Setting, same_setting
from framefree_shared.quantum.frames import Frame, setting_in, triad_of


@dataclass(frozen=True)
class Measure:
    label: str
    axes: Setting
    filtered: bool = False
    calibration: bool = False
    forecast: bytes = b""
    few_pairs: int | None = None  # about this many, and none thrown away; None: a whole block


Plan = Generator[Measure, Block, None]


@dataclass(frozen=True)
class Lab:
    """What a strategy may know."""

    benches: Sequence[Capabilities]
    terms: Terms
    latest: Callable[[], Solution]  # the judgement of the blocks so far

    @property
    def parties(self) -> int:
        return len(self.benches)

    @property
    def parameters(self) -> TestParameters:
        return self.terms.parameters(self.benches)

    @property
    def has_filter(self) -> bool:
        return self.benches[1].has_filter

    @property
    def free_axes(self) -> bool:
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
        """Those on offer in one frame a party, by names such as "zx"."""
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
            kept += [axis] if triad_of([*kept, axis]) else []
        triad = triad_of(kept)
        return triad.named() if triad else {}


def settings_in(frames: Sequence[Frame]) -> dict[str, Setting]:
    names = ("".join(letters) for letters in product("zyx", repeat=len(frames)))
    return {name: setting_in(frames, name) for name in names}


def measure_named(name: str, axes: Setting, turned: bool) -> Measure:
    """In turned frames, the label has primes."""
    return Measure("".join(f"{letter}'" for letter in name) if turned else name, axes)
