"""The local Bloch vectors, with which the paper's calibrations begin."""

import math
from collections.abc import Generator
from dataclasses import dataclass

from framefree_alice.strategies.plan import Lab, Measure
from framefree_shared.evidence.counts import Block, Step, block_of
from framefree_shared.quantum.axes import unit
from framefree_shared.quantum.frames import Frame, frame_along, own_frame

# Noise alone gives a vector of about 1.7 standard errors. Below 5 its direction is too poor to
# use, and below 0.1 a slight imperfection of the source would set it.
_LEAST_STANDARD_ERRORS = 5.0
_LEAST_LENGTH = 0.1


@dataclass(frozen=True)
class BlochVectors:
    """Each party's local Bloch vector, as measured by three blocks."""

    blocks: list[Block]  # along x, y and z

    @property
    def vectors(self) -> list[list[float]]:
        parties = range(len(self.blocks[0].axes))
        return [[block.local_mean(party) for block in self.blocks] for party in parties]

    @property
    def vanishes(self) -> bool:
        """Whether any party's vector is too short to give a reliable direction."""
        error = 1 / math.sqrt(max(1, min(block.pairs for block in self.blocks)))
        least = max(_LEAST_LENGTH, _LEAST_STANDARD_ERRORS * error)
        return any(math.hypot(*vector) < least for vector in self.vectors)

    def frames(self) -> list[Frame]:
        """Return a frame for each party, with z along its Bloch vector."""
        return [frame_along(unit(v)) if any(v) else own_frame() for v in self.vectors]


def local_bloch_vectors(lab: Lab, filtered: bool = False) -> Generator[Measure, Step, BlochVectors]:
    """Measure every party's Bloch vector at once, in three calibration blocks."""
    blocks = []
    for name in (letter * lab.parties for letter in "xyz"):
        step = yield Measure(lab.settings[name], label=name, filtered=filtered, calibration=True)
        blocks.append(block_of(step))
    return BlochVectors(blocks)
