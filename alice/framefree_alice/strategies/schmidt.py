"""The paper's experimental Schmidt decomposition."""

import math
from collections.abc import Generator
from dataclasses import dataclass

from framefree.errors import InputError
from framefree.evidence.counts import Block
from framefree.quantum.axes import unit
from framefree.quantum.frames import Frame, frame_along, own_frame, setting_in
from framefree_alice.strategies.plan import Lab, Measure, Plan

# Noise alone gives a vector of about 1.7 standard errors. Below 5 its direction is too poor to
# use, and below 0.1 a slight imperfection of the source would set it.
_LEAST_STANDARD_ERRORS = 5.0
_LEAST_LENGTH = 0.1


def schmidt(lab: Lab) -> Plan:
    if not (lab.free_axes and lab.has_filter):
        raise InputError(
            "--strategy schmidt needs free axes and a filter, which this light does not offer "
            "(a replayed table holds only its own settings). Use --strategy tree."
        )
    bloch = yield from _local_bloch_vectors(lab, filtered=False)
    if bloch.vanishes:
        bloch = yield from _local_bloch_vectors(lab, filtered=True)
    frames = bloch.schmidt_frames()
    # |T_y'y''| is sin 2θ |cos φ|. Where the unknown phase φ hides it, x'y'' has sin 2θ |sin φ|.
    for name in ("zz", "yy", "xy"):
        yield Measure(f"{name[0]}'{name[1]}''", setting_in(frames, name))


@dataclass(frozen=True)
class _BlochVectors:
    vectors: list[list[float]]  # Alice's and Bob's
    standard_error: float

    @property
    def vanishes(self) -> bool:
        least = max(_LEAST_LENGTH, _LEAST_STANDARD_ERRORS * self.standard_error)
        return any(math.hypot(*vector) < least for vector in self.vectors)

    def schmidt_frames(self) -> list[Frame]:
        return [frame_along(unit(v)) if any(v) else own_frame() for v in self.vectors]


def _local_bloch_vectors(lab: Lab, filtered: bool) -> Generator[Measure, Block, _BlochVectors]:
    """Both parties take their three local measurements at once."""
    blocks = []
    for name in ("xx", "yy", "zz"):
        blocks.append((yield Measure(name, lab.settings[name], filtered, calibration=True)))
    vectors = [[block.local_mean(party) for block in blocks] for party in (0, 1)]
    return _BlochVectors(vectors, 1 / math.sqrt(max(1, min(block.pairs for block in blocks))))
