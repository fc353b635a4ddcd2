"""Tables that stand below each other in one file, each under a header line of its own."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

from framefree_shared.errors import quoted
from framefree_shared.formats.tables import vocabulary
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.grids import Grid, Line
from framefree_shared.formats.tables.headers import body_of
from framefree_shared.formats.tables.numbers import looks_numeric
from framefree_shared.formats.tables.rows import Reading
from framefree_shared.formats.tables.times import noted_times, with_noted_times

_MOST_HEADERS = 200


class _Section(NamedTuple):
    title: str
    header: Line
    lines: list[Line]  # with the title and the header


def read_sections(
    body: Body, choices: Choices, read: Callable[[Body, Choices], Reading]
) -> Reading:
    """Return the rows of all tables of counts in the file. `read` gives those of one."""
    grid, sections = body.grid, _sections(body)
    kept = [own for own in sections if not vocabulary.names_no_counts(own.title)] or sections
    if choices.time is None and any(vocabulary.names_times(own.title) for own in sections[1:]):
        raise body.error(vocabulary.TIMES_CURE)
    headers = {tuple(cell.lower() for cell in own.header.cells) for own in kept}
    if len(headers) < 2:
        if len(kept) < len(sections):
            body = body_of(replace(grid, lines=[line for own in kept for line in own.lines]))
        reading = read(with_noted_times(body, choices), choices)
    elif len(kept) > _MOST_HEADERS:
        raise body.error(f"it has over {_MOST_HEADERS} header lines. Give all rows the same one.")
    else:
        parts = [read(body_of(replace(grid, lines=own.lines)), choices) for own in kept]
        reading = joined(grid, parts, choices)
    left_out = [
        f"The table {quoted(own.title)} at line {own.header.number} was left out: by its title, "
        "it holds no coincidence counts."
        for own in sections
        if len(kept) < len(sections) and vocabulary.names_no_counts(own.title)
    ]
    return replace(reading, warnings=reading.warnings + left_out[:3])


def _sections(body: Body) -> list[_Section]:
    """Return the tables in the file, or an empty list if there is just one."""
    lines, names = body.grid.lines, [bool(name) for name in body.names]

    def is_header(line: Line, below: Line) -> bool:
        shape = [bool(cell) for cell in line.cells]
        is_alike = shape[1:] == names[1 : len(shape)] and sum(shape) >= max(2, sum(names) - 1)
        is_text = line.cells == body.names or not any(map(looks_numeric, line.cells))
        return is_alike and is_text and not line.is_comment and any(map(looks_numeric, below.cells))

    first = body.lines[0].number if body.lines else 0
    places = [n for n, pair in enumerate(pairwise(lines)) if is_header(*pair)]
    above = [n for n in places if lines[n].number < first]
    places = above[-1:] + [
        n for n in places[len(above) :] if above and _is_like(lines[n], lines[above[-1]])
    ]
    if len(places) < 2:
        return []
    titles = [
        " ".join(filter(None, lines[n - 1].cells)) if n and _is_title(lines[n - 1]) else ""
        for n in places
    ]
    starts = [0, *(n - bool(title) for n, title in zip(places[1:], titles[1:], strict=True))]
    # Without a title, a table is named by what is new in its header, such as a matrix's corner.
    news = [" ".join(c for c in lines[n].cells if c not in lines[places[0]].cells) for n in places]
    return [
        _Section(title or new, lines[n], lines[start:end])
        for title, new, n, start, end in zip(
            titles, news, places, starts, [*starts[1:], None], strict=True
        )
    ]


def _is_like(line: Line, header: Line) -> bool:
    """Return whether a line of words is another header, and no legend or damaged row."""
    pairs = list(zip(line.cells, header.cells, strict=False))
    shares_names = any(cell and cell == other for cell, other in pairs)
    return shares_names or all(len(cell) == len(other) for cell, other in pairs)


def _is_title(line: Line) -> bool:
    return (
        line.is_comment
        or sum(map(bool, line.cells)) == 1
        or not any(map(looks_numeric, line.cells))
    )


def joined(grid: Grid, parts: list[Reading], choices: Choices) -> Reading:
    """Return one reading of tables whose headers differ."""
    rows = [row for part in parts for row in part.rows]
    has_times = any(row.exposure for row in rows) or any(part.possible_times for part in parts)
    has_times |= len({time_s for _, time_s in noted_times(grid)}) > 1
    kinds = {(part.has_only_correlations, len(part.rows[0].directions)) for part in parts}
    if len(kinds) > 1 or (has_times and choices.time != "none"):
        raise grid.error(
            grid.lines[-1],
            "the tables above this line each have their own header, so their counting times or "
            "parties may not compare. Put all rows under one header, with the times in one unit.",
        )
    warnings = list(dict.fromkeys(said for part in parts for said in part.warnings))
    measured = [{row.directions for row in part.rows} for part in parts]
    if sum(map(len, measured)) > len(set().union(*measured)):
        warnings.append(
            f"The {len(parts)} tables below each other were added up. If they are different "
            "states, give each a file of its own."
        )
    first, is_one_kind = parts[0], len({part.simultaneous for part in parts}) == 1
    # Each basis in a table of its own was measured in turn, and not by a passive receiver.
    are_detectors = is_one_kind and first.simultaneous and not first.passive
    return replace(
        first,
        rows=rows if are_detectors else [replace(row, minus_detectors=None) for row in rows],
        columns={name: role for part in parts for name, role in part.columns.items()},
        warnings=warnings,
        simultaneous=are_detectors,
        passive=False,
    )
