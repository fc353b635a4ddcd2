"""Runs without messages or click times, for studies that need thousands of them.

The decisions and the light are the product's own. Only the carrying of clicks is left out, which
does not change the counts' distribution.
"""

from functools import reduce

import numpy as np

from framefree_alice.planner import Planner
from framefree_alice.strategies.plan import Measure
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.findings import DataSet, Findings
from framefree_shared.protocol.terms import Capabilities, Terms
from framefree_shared.quantum.axes import AXES, unit
from framefree_shared.quantum.born import Analyser
from framefree_shared.quantum.frames import Frame, own_frame, random_frame
from framefree_shared.quantum.states import parties_of
from framefree_source.light import StateLight


def rehearse(
    terms: Terms,
    light: StateLight,
    rng: np.random.Generator,
    aligned: bool = False,
    bench: Capabilities | None = None,
    efficiencies: tuple[float, float] = (1.0, 1.0),
) -> Findings:
    """For whole blocks in the default mode: bets and frugal blocks depend on the protocol.

    `bench` is what each party declares, and `efficiencies` are those of its + and − detector.
    """
    parties = parties_of(light.states[0])
    benches = [bench or light.capabilities] * parties
    gains = reduce(np.multiply.outer, [np.array([*efficiencies, 1.0])] * parties)
    frames = [own_frame() if aligned else random_frame(rng) for _ in benches]
    planner, blocks = Planner(terms, benches), list[Block]()
    while (request := planner.next(blocks)) is not None:
        if not isinstance(request, Measure) or request.few_pairs:
            raise ValueError("a rehearsal has no strict mode and no frugal blocks")
        chances = light.chances(_analysers(request, frames), len(blocks)) * gains
        emitted = rng.multinomial(terms.pairs, chances.ravel() / chances.sum()).reshape(
            chances.shape
        )
        counts = tuple(emitted[(slice(2),) * parties].ravel().tolist())
        blocks.append(
            Block(
                request.axes,
                counts,
                label=request.label,
                filtered=request.filtered,
                calibration=request.calibration,
                forecast=request.forecast,
            )
        )
    return Findings(DataSet(blocks, parties, terms.parameters(benches)), planner.proof(False))


def _analysers(request: Measure, frames: list[Frame]) -> list[Analyser]:
    return [
        Analyser(
            unit(axis @ frame), unit(AXES["z"] @ frame) if request.filtered and party == 1 else None
        )
        for party, (axis, frame) in enumerate(zip(request.axes, frames, strict=True))
    ]
