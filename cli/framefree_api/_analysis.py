"""Judging a count table."""

from dataclasses import replace

from framefree.evidence.counts import Block
from framefree.evidence.judge import judge
from framefree.evidence.result import Result
from framefree.evidence.standard import Standard
from framefree.files.table import Table


def judge_table(table: Table, standard: Standard) -> Result:
    shortfall = None
    if incomplete := table.incomplete_settings:
        shortfall = (
            f"{incomplete} of {incomplete + len(table.blocks)} settings are incomplete, "
            f"and the sum needs all {2**table.parties} outcomes of each; measure the missing ones"
        )

    def judged(blocks: list[Block], *warnings: str) -> Result:
        result = judge(
            blocks,
            table.parties,
            standard,
            light="measured",
            warnings=[*table.warnings, *warnings],
            shortfall=shortfall,
        )
        return replace(result, columns=table.columns)

    if table.doubt is None:
        return judged(table.blocks)
    added_up = judged(table.blocks, table.doubt.sentence)
    other = judged(table.doubt.blocks, table.doubt.sentence)
    return other if added_up.entangled and not other.entangled else added_up
