"""What becomes of each pair that the source emits."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from framefree_shared.protocol.terms import Capabilities
from framefree_shared.quantum.axes import unit
from framefree_shared.quantum.born import Analyser, probabilities
from framefree_shared.quantum.frames import frame_along
from framefree_shared.quantum.states import SIGMAS, Density

Fates = NDArray[np.int8]  # a row a party, a column a pair: PLUS, MINUS or LOST


class LightModel(Protocol):
    """Anything that decides each pair's outcomes: a quantum state, or a replayed table."""

    @property
    def capabilities(self) -> Capabilities: ...

    def deal(self, analysers: Sequence[Analyser], block: int, pairs: int, rng: Generator) -> Fates:
        """Return the outcomes of up to `pairs` pairs. `block` is the block's number in the run."""


@dataclass(frozen=True)
class StateLight:
    """Light whose outcomes are drawn from a quantum state, by the Born rule."""

    states: Sequence[Density]  # one, or one for each block in turn
    axis_error_deg: float = 0.0

    @property
    def capabilities(self) -> Capabilities:
        return Capabilities(light="simulated", tolerance_deg=self.axis_error_deg, has_filter=True)

    def chances(self, analysers: Sequence[Analyser], block: int) -> NDArray[np.float64]:
        """Return the probability of each joint outcome, with an array axis for each party."""
        state = self.states[block % len(self.states)]
        if self.axis_error_deg:
            analysers = [self._tilted(a, state, party) for party, a in enumerate(analysers)]
        return probabilities(state, analysers)

    def deal(self, analysers: Sequence[Analyser], block: int, pairs: int, rng: Generator) -> Fates:
        chances = self.chances(analysers, block)
        return shuffled_fates(rng.multinomial(pairs, chances.ravel()).reshape(chances.shape), rng)

    def _tilted(self, analyser: Analyser, state: Density, party: int) -> Analyser:
        """Return the analyser, tilted by the axis error towards the party's Bloch vector.

        That is the error which makes a product state look most entangled.
        """
        split = state.reshape(2**party, 2, -1, 2**party, 2, len(state) >> (party + 1))
        bloch = np.einsum("aibajb,kji->k", split, SIGMAS[1:]).real
        axis = np.array(analyser.axis)
        towards = math.copysign(1, bloch @ axis) * bloch + 1e-6 * frame_along(analyser.axis)[0]
        sideways = frame_along(analyser.axis, unit(towards))[0]
        error_rad = math.radians(self.axis_error_deg)
        return replace(
            analyser, axis=unit(math.cos(error_rad) * axis + math.sin(error_rad) * sideways)
        )


def shuffled_fates(counts: NDArray[np.int64], rng: Generator) -> Fates:
    """Return each joint outcome as often as `counts` says, in random order.

    `counts` has an array axis for each party.
    """
    joint = np.repeat(np.arange(counts.size), counts.ravel())
    rng.shuffle(joint)
    return np.indices(counts.shape, dtype=np.int8).reshape(counts.ndim, -1).take(joint, axis=1)
