"""The words that strategies are written in: yield a `Measure`, get back its `Block`."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass
from itertools import product

from framefree.evidence.counts import Block
from framefree.protocol.terms import Abilities
from framefree.quantum.axes import AXES, Setting, same_setting
from framefree.quantum.frames import triads_of


@dataclass(frozen=True)
class Measure:
    label: str
    axes: Setting
    filtered: bool = False
    calibration: bool = False


Plan = Generator[Measure, Block, None]


@dataclass(frozen=True)
class Lab:
    """What the benches can do together."""

    settings: dict[str, Setting]  # those on offer among "xx" to "zz", in the parties' own frames
    free_axes: bool
    has_filter: bool


def lab_of(benches: Sequence[Abilities]) -> Lab:
    lists = [bench.settings for bench in benches if bench.settings is not None]
    if not lists:
        frames = [AXES] * len(benches)
    else:
        usable = [axes for axes in lists[0] if len(axes) == len(benches)]
        frames = [triad.named() for triad in triads_of(usable) or []]
    settings = {}
    for names in product(*frames) if frames else ():
        axes = tuple(frame[name] for frame, name in zip(frames, names, strict=True))
        if all(any(same_setting(axes, offer) for offer in offers) for offers in lists):
            settings["".join(names)] = axes
    return Lab(settings, free_axes=not lists, has_filter=benches[1].has_filter)
