"""Light that deals out a count table's recorded pairs, each at most once."""

from collections.abc import Sequence

import numpy as np

from framefree.errors import InputError, LinkError
from framefree.evidence.standard import REAL_DEVICE_TOLERANCE_DEG
from framefree.files.table import Table
from framefree.limits import MAX_PAIRS_PER_SETTING, MAX_SETTINGS
from framefree.protocol.terms import Abilities
from framefree.quantum.axes import same_setting
from framefree.quantum.born import Analyser
from framefree_source.light import Fates, shuffled_fates


class ReplayLight:
    """One object serves every run, so that no two runs share a pair."""

    def __init__(self, table: Table, rng: np.random.Generator) -> None:
        if table.doubts:
            raise InputError(f"{table.name}: {table.doubts[0].sentence}")
        blocks = [block for block in table.counts.blocks if block.pairs]
        if len(blocks) > MAX_SETTINGS or any(b.pairs >= MAX_PAIRS_PER_SETTING for b in blocks):
            raise InputError(
                f"{table.name}: a replay takes at most {MAX_SETTINGS} settings, each with under "
                f"{MAX_PAIRS_PER_SETTING:,} pairs. Use `framefree analyze` for this table."
            )
        # An outcome that was counted longer keeps a random share of its pairs.
        self._left = {
            block.axes: rng.binomial(np.floor(block.counts).astype(np.int64), block.shares)
            for block in blocks
        }
        self.abilities = Abilities(
            light="replayed",
            tolerance_deg=REAL_DEVICE_TOLERANCE_DEG,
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
