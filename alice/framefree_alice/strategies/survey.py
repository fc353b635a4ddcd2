"""The `survey` strategy, which measures a link's health.

It goes on after the verdict is decided, since its purpose is the link figures.
"""

from collections.abc import Sequence

import numpy as np

from framefree_alice.strategies.plan import Lab, Measure, Plan, Strategy
from framefree_shared.evidence.counts import Block, block_of
from framefree_shared.evidence.link.fit import fit_blocks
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
    for request in strongest_settings(lab, blocks):  # noqa: UP028 (a list cannot be sent steps)
        yield request


def strongest_settings(lab: Lab, blocks: Sequence[Block]) -> list[Measure]:
    """Return two parties' three settings with the strongest correlations, if they can be set.

    Near ±1, a correlation hardly depends on counting noise or on the axes' errors.
    """
    if lab.parties > 2 or not lab.free_axes or not (fit := fit_blocks(blocks, lab.parameters)):
        return []
    left, _, right = np.linalg.svd(fit.values.reshape(3, 3))
    return [
        Measure((unit(first), unit(second)), label=f"{letter}'{letter}''")
        for letter, first, second in zip("zxy", left.T, right, strict=True)
    ]


SURVEY = Strategy(
    survey, stops_at_verdict=False, max_settings=None, max_parties=2, may_balance=False
)
