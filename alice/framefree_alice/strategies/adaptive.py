"""The `adaptive` strategy, which learns the state while testing it."""

from framefree_alice.strategies.biggest import biggest_correlations
from framefree_alice.strategies.chernoff import Disagreement
from framefree_alice.strategies.measure import Measure
from framefree_alice.strategies.plan import Lab, Plan, Strategy
from framefree_alice.strategies.state_posterior import StatePosterior
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.criteria.registry import criterion_named
from framefree_shared.evidence.ratios import RatioModel
from framefree_shared.evidence.steps import block_of
from framefree_shared.evidence.witness.certificate import declared_errors
from framefree_shared.quantum.axes import Setting, setting_name

# Without `max_settings`, it gives up at the price of a full tomography.
_SETTINGS = 9
_FEWEST_PAIRS = 3
# Frugal blocks grow with the pairs so far, so that weak entanglement needs few decisions.
_GROWTH = 1 / 12


def adaptive(lab: Lab) -> Plan:
    """Yield the settings at which the counts so far say that the evidence will grow most."""
    if lab.parties > 2 or not criterion_named(lab.parameters.criterion).uses_forecasts:
        yield from biggest_correlations(lab)
        return
    detectors = lab.parameters.detectors
    belief, blocks = StatePosterior(2, RatioModel(detectors) if detectors else None), list[Block]()
    recorded = lab.recorded and list(lab.recorded)
    while recorded != [] and not _spent(lab, blocks):
        axes = _next_setting(lab, belief, blocks, recorded)
        few = None
        if lab.terms.minimize == "pairs":
            few = max(_FEWEST_PAIRS, round(_GROWTH * sum(block.pairs for block in blocks)))
        label, forecast = setting_name(axes) or "", belief.forecast(axes)
        block = block_of((yield Measure(axes, label=label, pairs=few, forecast=forecast)))
        blocks.append(block)
        belief.learn([block])
        if recorded and block.pairs < (1 if few else lab.terms.pairs):
            recorded.remove(axes)  # its pairs are used up


def _spent(lab: Lab, blocks: list[Block]) -> bool:
    if lab.terms.max_settings and not lab.terms.strict:
        return False
    if lab.terms.minimize == "pairs":
        return sum(block.pairs for block in blocks) >= _SETTINGS * lab.terms.pairs
    return len(blocks) >= _SETTINGS


def _next_setting(
    lab: Lab, belief: StatePosterior, blocks: list[Block], recorded: list[Setting] | None
) -> Setting:
    # Before anything is known, no pair of settings at right angles beats another.
    if len(blocks) < 2 and (name := ("zz", "yy")[len(blocks)]) in lab.settings and not recorded:
        return lab.settings[name]
    disagreement = Disagreement(belief, lab.latest(), declared_errors(lab.parameters))
    if recorded:
        return disagreement.best_of(recorded)
    return disagreement.best_anywhere(lab.benches)


ADAPTIVE = Strategy(adaptive, max_settings=None, can_minimize_pairs=True)
