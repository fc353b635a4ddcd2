"""What becomes of each pair that the source emits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from framefree.protocol.terms import Abilities
from framefree.quantum.born import Analyser, probabilities
from framefree.quantum.states import Density

Fates = NDArray[np.int8]  # a row a party, a column a pair: PLUS, MINUS or LOST


class Light(Protocol):
    @property
    def abilities(self) -> Abilities: ...

    def deal(self, analysers: Sequence[Analyser], pairs: int, rng: np.random.Generator) -> Fates:
        """The fates of up to `pairs` pairs."""


@dataclass(frozen=True)
class StateLight:
    """Pairs in one state, seen through ideal devices."""

    state: Density

    @property
    def abilities(self) -> Abilities:
        return Abilities(light="simulated", tolerance_deg=0.0, has_filter=True)

    def deal(self, analysers: Sequence[Analyser], pairs: int, rng: np.random.Generator) -> Fates:
        chances = probabilities(self.state, analysers)
        return shuffled_fates(rng.multinomial(pairs, chances.ravel()).reshape(chances.shape), rng)


def shuffled_fates(counts: NDArray[np.int64], rng: np.random.Generator) -> Fates:
    """Each joint result as often as `counts` says (an array axis a party), in random order."""
    joint = np.repeat(np.arange(counts.size), counts.ravel())
    rng.shuffle(joint)
    return np.indices(counts.shape, dtype=np.int8).reshape(counts.ndim, -1).take(joint, axis=1)
