"""Runs without messages or click times, for studies that need thousands of them.

The decisions and the light are the product's own. Only the carrying of clicks is left out, which
does not change the counts' distribution.
"""

from functools import reduce

import numpy as np

from framefree_alice.direct import DirectRun
from framefree_alice.planner import RunPlan
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.findings import Findings
from framefree_shared.protocol.terms import Capabilities
from framefree_shared.quantum.axes import AXES, unit
from framefree_shared.quantum.born import Analyser
from framefree_shared.quantum.frames import Frame, own_frame, random_frame
from framefree_shared.quantum.states import parties_of
from framefree_source.light import StateLight


def rehearse(
    plan: RunPlan,
    light: StateLight,
    rng: np.random.Generator,
    aligned: bool = False,
    bench: Capabilities | None = None,
    efficiencies: tuple[float, float] = (1.0, 1.0),
) -> Findings:
    """Return the findings of one run on counts that are drawn from this light.

    `bench` is what each party declares, and `efficiencies` are those of its + and − detector.
    """
    parties = parties_of(light.states[0])
    benches = [bench or light.capabilities] * parties
    gains = reduce(np.multiply.outer, [np.array([*efficiencies, 1.0])] * parties)
    frames = [own_frame() if aligned else random_frame(rng) for _ in benches]
    run = DirectRun(plan, benches)

    def count(block: Block, pairs: int) -> tuple[int, ...]:
        chances = light.chances(_analysers(block, frames), len(run.blocks)) * gains
        emitted = rng.multinomial(pairs, chances.ravel() / chances.sum()).reshape(chances.shape)
        return tuple(emitted[(slice(2),) * parties].ravel().tolist())

    while run.advance(count):
        pass
    return run.findings()


def _analysers(request: Block, frames: list[Frame]) -> list[Analyser]:
    return [
        Analyser(
            unit(axis @ frame), unit(AXES["z"] @ frame) if request.filtered and party == 1 else None
        )
        for party, (axis, frame) in enumerate(zip(request.axes, frames, strict=True))
    ]
