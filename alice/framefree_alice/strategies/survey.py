"""The `survey` strategy, which measures a link's health.

It goes on after the verdict is decided, since its purpose is the link figures.
"""

import numpy as np

from framefree_alice.strategies.measure import Measure
from framefree_alice.strategies.plan import Lab, Plan, Strategy
from framefree_shared.evidence.link.fit import fit_blocks
from framefree_shared.evidence.steps import block_of
from framefree_shared.quantum.axes import unit

# The two bases that make the key come first. Plates turn furthest to and from z, so the rest
# does that as seldom as it can, which slow mounts need.
_ORDER = ("zz", "xx", "yx", "yy", "xy", "zy", "zx", "xz", "yz")
FREE_SETTINGS = 3  # the strongest directions


def survey(lab: Lab) -> Plan:
    """Yield the whole correlation matrix's settings, and then its strongest directions."""
    blocks = []
    for name in _ORDER:
        if name in lab.settings:
            blocks.append(block_of((yield Measure(lab.settings[name], label=name))))
    if lab.free_axes and (fit := fit_blocks(blocks, lab.parameters)):
        # A correlation near ±1 has little noise, so these pin down what realignment would give.
        left, _, right = np.linalg.svd(fit.values.reshape(3, 3))
        for letter, own, theirs in zip("zxy", left.T, right, strict=True):
            yield Measure((unit(own), unit(theirs)), label=f"{letter}'{letter}''")


SURVEY = Strategy(
    survey, stops_at_verdict=False, max_settings=None, max_parties=2, may_balance=False
)
