"""Finds other ways to read a table's rows, under each of which its verdict has to stand too."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from framefree_shared.errors import quoted
from framefree_shared.evidence.counts import Block
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.grouping import Groups, TableCounts
from framefree_shared.formats.tables.rows import Reading, Row
from framefree_shared.formats.tables.totals import increments
from framefree_shared.quantum.axes import Axis, setting_name

_CLEAR_GAIN, _CLEAR_RATIO = 20, 3


@dataclass(frozen=True)
class Doubt:
    """A second way to read the table, and the sentence that says how to settle it."""

    sentence: str
    counts: TableCounts


def doubts_of(
    reading: Reading, groups: Groups, counts: TableCounts, choices: Choices
) -> Iterator[Doubt]:
    """Yield the other readings that the table allows."""
    rows = reading.rows

    def counts_of(others: list[Row], may_join: bool = groups.may_join) -> TableCounts:
        return Groups(others, groups.missing_is_zero, may_join).counts()

    is_list_of_pairs = all(row.count <= 1 for row in rows)  # which repeats unevenly by nature
    for sentence, exposures in _other_exposures(reading, groups, is_list_of_pairs):
        other = groups.counts(exposures)
        if other.blocks != counts.blocks or len({p.exposure for p in other.projections}) > 1:
            yield Doubt(sentence, other)
    if not is_list_of_pairs and (copies := set(groups.copied_rows())):
        yield Doubt(
            f"From {_line(rows[min(copies)])}, counts repeat earlier ones exactly, so they may "
            "have been pasted twice. Remove the copy, or add the rows up if they are new.",
            counts_of([row for number, row in enumerate(rows) if number not in copies]),
        )
    if not is_list_of_pairs and not choices.totals:
        for added in increments(rows, groups.visits()):
            yield Doubt(
                "The counts may be running totals of counters that were not cleared. If so, give "
                "only what each row adds. If each row was counted afresh, say `totals='none'`.",
                counts_of(added),
            )
    if rows[0].click.outcome and _fit_reversed(counts.blocks):
        end = "first" if choices.bit_order == "last" else "last"
        yield Doubt(
            "The counts fit far better with each outcome read from its other end. If the first "
            f"party's outcome is the {end} character, say `bit_order='{end}'`.",
            counts_of([row.with_reversed_outcome() for row in rows], may_join=False),
        )


def _other_exposures(
    reading: Reading, groups: Groups, is_list_of_pairs: bool
) -> Iterator[tuple[str, list[float]]]:
    """Yield each reason why rows may have been counted for unequal times, with those times."""
    rows, uneven = reading.rows, groups.uneven_row()
    if rows[0].exposure is None and not reading.simultaneous:
        where = f", as at {_line(uneven)}" if uneven else ""
        sentence = (
            f"Some projections have more rows than others{where}, and so may have been counted "
            "for longer. Add a column named seconds with each row's counting time."
        )
        yield sentence, [1.0] * len(rows)
    elif rows[0].exposure is None and uneven and not is_list_of_pairs:
        name = f"{setting_name(uneven.click.axes)},{uneven.click.outcome}"
        sentence = (
            f"At {_line(uneven)}, the outcome {name} has more rows than another of its setting, so "
            "a row may have been pasted twice. Remove the extra row, or add up each outcome's rows."
        )
        yield sentence, [1.0] * len(rows)
    for title, times in reading.possible_times.items():
        sentence = (
            f"The column {quoted(title)} may be the counting time. Name the column that is with "
            "`time=COLUMN`, or say `time='none'`."
        )
        yield sentence, [time * (row.exposure or 1) for time, row in zip(times, rows, strict=True)]


def _fit_reversed(blocks: Sequence[Block]) -> bool:
    """Return whether the counts fit far better with their outcomes reversed.

    A party's mean outcome along one axis cannot depend on what the others measure.
    """
    as_read, other = _misfit(blocks, False), _misfit(blocks, True)
    return as_read > _CLEAR_RATIO * other and as_read > other + _CLEAR_GAIN


def _misfit(blocks: Sequence[Block], is_reversed: bool) -> float:
    """Return the χ² of the claim that a party's mean along an axis is alike in all settings."""
    means: defaultdict[tuple[int, Axis], list[tuple[float, float]]] = defaultdict(list)
    for block in (block for block in blocks if block.pairs):
        for party, axis in enumerate(block.axes):
            place = len(block.axes) - 1 - party if is_reversed else party
            means[party, axis].append((block.local_mean(place), block.pairs))
    groups = (np.transpose(pairs) for pairs in means.values())
    return float(sum(n @ (m - np.average(m, weights=n)) ** 2 for m, n in groups))


def _line(row: Row) -> str:
    """Return a row's place, such as "line 10". A signed result should not hold the file's name."""
    return row.place.rpartition(", ")[2]
