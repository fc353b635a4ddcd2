"""Light that deals out a count table's recorded pairs, each at most once."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from framefree_shared.errors import InputError, LinkError
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.parameters import PASSIVE_DETECTOR_RATIO, REAL_DEVICE_TOLERANCE_DEG
from framefree_shared.formats.tables.table import Table
from framefree_shared.limits import MAX_PAIRS_PER_SETTING, MAX_SETTINGS
from framefree_shared.protocol.terms import Capabilities
from framefree_shared.quantum.axes import Setting, opposite, same_setting
from framefree_shared.quantum.born import Analyser
from framefree_source.light import Fates, shuffled_fates


class ReplayLight:
    """Light whose pairs are drawn from a count table, without replacement.

    One object serves every run, so that no two runs share a pair.
    """

    def __init__(self, table: Table, rng: np.random.Generator) -> None:
        if table.doubts:
            raise InputError(f"{table.name}: {table.doubts[0].sentence}")
        blocks = [block for block in table.counts.blocks if block.pairs]
        if len(blocks) > MAX_SETTINGS or any(b.pairs >= MAX_PAIRS_PER_SETTING for b in blocks):
            raise InputError(
                f"{table.name}: a replay takes at most {MAX_SETTINGS} settings, each with under "
                f"{MAX_PAIRS_PER_SETTING:,} pairs. Use `framefree analyze` for this table."
            )
        self._left = dict(_by_detector(block, rng) for block in blocks)
        is_passive = any(detectors.bases for detectors in table.detectors)
        self.capabilities = Capabilities(
            light="replayed",
            tolerance_deg=REAL_DEVICE_TOLERANCE_DEG,
            ratio_is_unknown=bool(table.detectors) and not is_passive,
            detector_ratio=PASSIVE_DETECTOR_RATIO if is_passive else 1.0,
            has_filter=False,
            settings=tuple(self._left),
            warnings=(*table.warnings, *table.omissions),
        )

    def deal(
        self, analysers: Sequence[Analyser], block: int, pairs: int, rng: np.random.Generator
    ) -> Fates:
        wanted = tuple(analyser.axis for analyser in analysers)
        left = next((n for axes, n in self._left.items() if same_setting(axes, wanted)), None)
        if left is None or any(analyser.filter_axis for analyser in analysers):
            raise LinkError("The table holds no pairs for that setting. Use another strategy.")
        dealt = rng.multivariate_hypergeometric(left, min(pairs, int(left.sum())))
        left -= dealt
        return shuffled_fates(dealt.reshape((2,) * len(analysers)), rng)


def _by_detector(block: Block, rng: np.random.Generator) -> tuple[Setting, NDArray[np.int64]]:
    """Return a block's axes and pairs, with + meaning each party's + detector."""
    # An outcome that was counted longer keeps a random share of its pairs.
    counts = rng.binomial(np.floor(block.counts).astype(np.int64), block.shares)
    swapped = [party for party, is_swapped in enumerate(block.swapped or ()) if is_swapped]
    axes = tuple(opposite(axis) if p in swapped else axis for p, axis in enumerate(block.axes))
    return axes, np.flip(counts.reshape((2,) * len(axes)), tuple(swapped)).flatten()
