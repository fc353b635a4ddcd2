"""Reads a table's counts and counting times, once its layout has said what each line measured."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from framefree_shared.errors import quoted
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.columns import (
    count_column,
    count_like,
    count_warnings,
    has_other_use,
    has_rate_unit,
    is_rate,
    listed,
    outcomes_advice,
)
from framefree_shared.formats.tables.directions import Aims, in_party_order, roles_of
from framefree_shared.formats.tables.numbers import looks_numeric, real_column
from framefree_shared.formats.tables.rows import Reading, Row
from framefree_shared.formats.tables.times import (
    possible_times,
    seconds_of,
    time_column,
    time_like,
)
from framefree_shared.limits import MAX_TABLE_COUNTS
from framefree_shared.quantum.axes import Setting, opposite
from framefree_shared.quantum.pauli import Reals

Minus = tuple[bool, ...]  # for each party, whether its − detector clicked
Cell = tuple[Setting, Minus | None]

_CHANNEL = re.compile(r"(?:channel|detector)_?(?:a|b|alice|bob|1|2)")
_MAY_BE_RATE = re.compile(
    r"rate\b|mean|av(?:era)?g|mittel|taux|tasa|(?:/|per) ?\d|^r(?:[\W_]|c*$)", re.I
)
_UNLIKE_SIGMAS = 8


def one_count_a_line(aims: Aims, choices: Choices, minus: list[Minus] | None = None) -> Reading:
    """Return the rows of a table in which each line has one count.

    `minus` is given for each line if its outcome is a detector, so that all were counted at once.
    """
    body, roles = aims.body, dict(aims.roles)

    def free() -> list[int]:
        return [column for column in range(len(body.names)) if column not in roles]

    if channels := _channels(aims, free()):
        roles |= roles_of(channels, "detector")
    candidates = [c for c in free() if choices.counts is not None or not time_like(body, c)]
    alike = count_like(body, candidates)
    may_be_outcomes = len(alike) >= 4 and minus is None and not _has_opposites(aims.directions)
    if may_be_outcomes and choices.counts is None:
        raise body.error(outcomes_advice(body, alike, len(aims.directions[0])))
    counted = count_column(body, candidates, choices)
    roles[counted], others = "coincidence counts", [c for c in alike if c != counted]
    # Of several states side by side, one may have more rows than another.
    end = len(body.lines)
    while end > 1 and not body.lines[end - 1].cell(counted):
        if not any(looks_numeric(body.lines[end - 1].cell(other)) for other in others):
            break
        end -= 1
    body, directions = replace(body, lines=body.lines[:end]), aims.directions[:end]
    if timed := time_column(body, free(), choices):
        roles[timed[0]] = "counting time"
    counts, warnings = _counts(body, counted, timed)
    if not timed and minus is None and choices.time is None:
        _check_sums(body, counted, counts, free())
    rows = [
        Row(
            body.grid.place_of(line),
            directions[i],
            counts[i],
            timed and timed[1][i],
            minus[i] if minus else None,
        )
        for i, line in enumerate(body.lines)
    ]
    columns = described(body, roles)
    if not timed and minus is None:
        columns["no column of times"] = "every row taken as counted equally long"
    warnings = body.warnings + warnings + _pooling(body, directions, free())
    warnings += _unused(body, counted, others, may_be_outcomes)
    unsettled = free() if choices.time is None else []
    possible = possible_times(body, unsettled, timed and timed[1], minus is not None)
    return Reading(rows, columns, warnings, minus is not None, bool(channels), possible)


def several_counts_a_line(
    body: Body,
    choices: Choices,
    roles: dict[int, str],
    columns: list[int],
    cells: Sequence[Sequence[Cell]],
    is_timed: bool = False,
) -> Reading:
    """Return the rows of a table in which each line has a count in each of these columns.

    `cells` says for each line what they measured. A line's time matters only if the table
    `is_timed`, since otherwise each line holds whole settings.
    """
    if len(body.lines) * len(columns) > MAX_TABLE_COUNTS:
        raise body.error(f"it has over {MAX_TABLE_COUNTS:,} counts. Add up some of its rows first.")
    free, timed = [c for c in range(len(body.names)) if c not in roles], None
    needs_time = is_timed or choices.time is not None or is_rate(body, columns[0])
    if needs_time and (timed := time_column(body, free, choices)):
        roles = roles | {timed[0]: "counting time"}
    counts, said = zip(*(_counts(body, column, timed) for column in columns), strict=True)
    rows = [
        Row(place, directions, counts[n][i], timed[1][i] if timed and is_timed else None, minus)
        for i, place in enumerate(map(body.grid.place_of, body.lines))
        for n, (directions, minus) in enumerate(cells[i])
    ]
    warnings = body.warnings + said[0] + _unlike_lines(np.transpose(counts), cells)
    warnings += _pooling(body, [own[0][0] for own in cells], []) if is_timed else []
    warnings += _unused(
        body, columns[0], count_like(body, [c for c in free if c not in roles]), False
    )
    return Reading(rows, described(body, roles), warnings, cells[0][0][1] is not None)


def described(body: Body, roles: dict[int, str]) -> dict[str, str]:
    """Return what each column was taken for, by its title."""
    used = (c for c in range(len(body.names)) if body.names[c] or body.has_cells_in(c))
    return {body.title(column): roles.get(column, "ignored") for column in used}


def _counts(
    body: Body, column: int, timed: tuple[int, list[float]] | None
) -> tuple[list[float], list[str]]:
    """Return a column's counts with any warnings. Rates become counts if their time is known."""
    values = real_column(body.grid, body.lines, column, "count")
    title = quoted(body.title(column))
    if not is_rate(body, column):
        if timed and _MAY_BE_RATE.search(body.names[column]) and len(set(timed[1])) > 1:
            raise body.error(
                f"{title} may be a rate, or the count in each row's time. Give the raw counts in "
                "a column named count."
            )
        return values, count_warnings(body, column)
    if (seconds := seconds_of(body, timed)) is None:
        raise body.error(
            f"the column {title} holds rates, but the evidence depends on how many pairs were "
            "seen. Give the raw counts in a column named count, or the times in one named seconds."
        )
    warnings = count_warnings(body, column)
    if not has_rate_unit(body, column) and set(seconds) != {1}:
        if len(set(seconds)) > 1:
            raise body.error(
                f"{title} may be for each second, or for each row's time. End its name with /s, "
                "or else name it count."
            )
        # Too few counts only weaken the evidence, and too many would invent it.
        seconds = [min(seconds[0], 1.0)] * len(seconds)
        warnings.append(
            f"{title} may be for each second or for each gate, so the smaller counts were taken. "
            "End its name with /s, or else name it count."
        )
    counts = [rate * time_s for rate, time_s in zip(values, seconds, strict=True)]
    return [round(n, 0) if abs(n - round(n, 0)) < 0.05 else n for n in counts], warnings


def _check_sums(body: Body, counted: int, counts: list[float], free: list[int]) -> None:
    """Raise InputError if the counts are the sums of repeats, of which some rows have more."""
    columns = [c for c in free if not has_other_use(body, c)]
    parts = [
        [int(n.cell(c)) for c in columns if re.fullmatch(r"\d{1,18}", n.cell(c))]
        for n in body.lines
    ]
    if len(set(map(len, parts))) > 1 and list(map(sum, parts)) == counts:
        raise body.error(
            f"{quoted(body.title(counted))} adds up more repeats in some rows than in others. Add "
            "a column named seconds with each row's whole counting time."
        )


def _has_opposites(directions: list[Setting]) -> bool:
    """Return whether two lines have opposite ends of one party's axis, as two outcomes do."""
    ends = {tuple(np.round(own[-1], 3).tolist()) for own in set(directions)}
    return any(opposite((x, y, z)) in ends for x, y, z in ends)


def _unused(body: Body, counted: int, others: list[int], may_be_outcomes: bool) -> list[str]:
    """Return a warning if unused columns look like the counts: whole numbers of a like size."""

    def size(column: int) -> float:
        cells = [line.cell(column) for line in body.lines[:500]]
        return float(np.mean([int(cell) for cell in cells if cell.isdecimal()] or [0]))

    alike = [
        c for c in others if may_be_outcomes or size(counted) / 5 < size(c) < 5 * size(counted)
    ]
    if not alike:
        return []
    cure = "If they are of the same state, add them up."
    if may_be_outcomes:
        cure = "If they are each row's other outcomes, name them all with `outcomes`."
    return [f"Counts may be left unused in {listed(body, alike[:8])}. {cure}"]


def _unlike_lines(counts: Reals, cells: Sequence[Sequence[Cell]]) -> list[str]:
    """Return a warning if lines that measured the same differ by far more than chance."""
    if len(counts) < 2 or any(own != cells[0] for own in cells) or not counts.any():
        return []
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    squares, freedoms = np.sum((counts - expected) ** 2 / (expected + 1)), counts.size
    if squares < 2 * freedoms + _UNLIKE_SIGMAS * math.sqrt(2 * freedoms):
        return []
    return [
        f"The {len(counts):,} rows differ by more than chance, and were added up. The result is "
        "about their mixture: to judge one state, give its rows a file of their own."
    ]


def _channels(aims: Aims, free: list[int]) -> list[int]:
    """Return the two columns that give each projection a tagger's channel of its own, if any."""
    body, parties = aims.body, len(aims.directions[0])
    columns = in_party_order(body, [c for c in free if _CHANNEL.fullmatch(body.key(c))])
    for party, column in enumerate(columns if len(columns) == parties else ()):
        cells = [line.cell(column) for line in body.lines]
        named = {(cell, own[party]) for cell, own in zip(cells, aims.directions, strict=True)}
        if not len(named) == len(set(cells)) == len({direction for _, direction in named}):
            return []
    return columns if len(columns) == parties == 2 else []


def _pooling(body: Body, directions: list[Setting], ignored: list[int]) -> list[str]:
    """Return a warning if the file holds several whole sets of counts."""
    projections, cure = (
        len(set(directions)),
        "If they are different states, give each a file of its own.",
    )
    for column in ignored if len(body.lines) >= 2 * projections else ():
        cells = [line.cell(column) for line in body.lines]
        sets = len(set(cells))
        if sets > 1 and len(set(zip(cells, directions, strict=True))) == sets * projections:
            return [
                f"The rows for {sets} values of {quoted(body.title(column))} were added up. {cure}"
            ]
    if body.headers > 1 and len(body.lines) == body.headers * projections:
        return [f"The {body.headers} tables below each other were added up. {cure}"]
    return []
