"""Finds a table's header and data among its titles, comments and totals."""

from collections import Counter
from dataclasses import replace

from framefree_shared.errors import InputError
from framefree_shared.formats.tables import notation, vocabulary
from framefree_shared.formats.tables.body import SAMPLE_LINES, Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.grids import Grid, Line
from framefree_shared.formats.tables.notation import angle_of, looks_numeric

_BIT_COLUMNS = ({"00", "01", "10", "11"}, {"0", "1", "10", "11"}, {"000", "001", "110", "111"})


def has_rows(grid: Grid) -> bool:
    """Return whether any line looks like a row of counts."""
    return any(map(_is_data, grid.lines))


def body_of(grid: Grid, choices: Choices) -> Body:
    """Find the header and the data lines of a grid, or raise InputError."""
    start, header = _first_data(grid.lines), _numeric_header(grid.lines)
    if header and header is not grid.lines[-1]:
        start = grid.lines.index(header) + 1
    if start is None:
        raise InputError(
            f"{grid.place}: it holds no rows of counts, or their axes are missing. Give rows such "
            "as `zx,+-,123` under the header `setting,outcome,count`, or `HV,123`; save any "
            "formulas' values."
        )
    widths = Counter(len(line.cells) for line in grid.lines[start:] if not line.is_comment)
    width = widths.most_common(1)[0][0]
    is_matrix = header is not None and _has_angles(header)
    header = header or _header(grid.lines[:start], grid.lines[start], width)
    names = [cell.lstrip("#%/ ") for cell in header.cells] if header else []
    if header and not is_matrix and _BIT_COLUMNS[1] <= set(names):
        names = [name.zfill(2) if name in ("0", "1") else name for name in names]
    width = max(width, len(names))
    end = header.width if header else 0
    if header and _is_split(grid, grid.lines[start], max(len(names), end)):
        raise grid.error(
            grid.lines[start],
            "it has more cells than the header. Name every column, and quote any cell that holds "
            "the delimiter.",
        )
    lines, skipped = _data_lines(grid, header, start)
    if line := next((line for line in lines if _is_split(grid, line, max(width, end))), None):
        raise grid.error(
            line,
            f"it has {len(line.cells)} cells where others have {width}. "
            "Look for a thousands mark or a decimal comma in a number.",
        )
    above = grid.lines[start - 1]
    units = above if header and above.number > header.number and above not in lines[:1] else None
    groups = [n for n in grid.lines[:start] if header and 0 < header.number - n.number <= 2]
    notes = (n for i, n in enumerate(grid.lines) if n.is_comment or (i < start and n is not header))
    return Body(
        grid,
        choices,
        names + [""] * (width - len(names)),
        _filled_down(lines, width),
        skipped,
        units,
        groups=groups[-1] if groups and len(groups[-1].cells) > 1 else None,
        notes="\n".join(" ".join(line.cells)[:300] for line in notes)[:100_000],
        headers=sum(bool(header and line.cells == header.cells) for line in grid.lines),
        has_angles_as_names=is_matrix,
    )


def _data_lines(grid: Grid, header: Line | None, start: int) -> tuple[list[Line], list[int]]:
    """Return the lines of data, and the numbers of others that a user should hear of."""
    lines, skipped = [], []
    for index, line in enumerate(grid.lines):
        if line.is_comment or (header and line.cells == header.cells):
            continue
        if index < start and not _resembles(line, grid.lines[start]):
            # Under the header, a line with a number may be a first row whose label is spoilt.
            if header and line.number > header.number and line.has_number:
                skipped.append(line.number)
        elif _is_remark(line):
            skipped.append(line.number)
        else:
            lines.append(line)
    return lines, skipped


def _is_split(grid: Grid, line: Line, end: int) -> bool:
    """Return whether numbers run on past the table's end, as if a text's cell had been split."""
    return bool(grid.delimiter and line.cell(end)) and any(map(looks_numeric, line.cells[end:]))


def _numeric_header(lines: list[Line]) -> Line | None:
    """Return a header whose names are numbers: outcomes as bits, or the second party's angles."""
    for line in lines[:SAMPLE_LINES]:
        has_bits = any(bits <= set(line.cells) for bits in _BIT_COLUMNS)
        is_named = not looks_numeric(line.cells[0]) and not any(map(_is_label, line.cells))
        if (has_bits and is_named) or _has_angles(line):
            return line
        if _is_data(line):
            break
    return None


def _has_angles(line: Line) -> bool:
    """Return whether this line is a corner cell that speaks of angles, and then several of them."""
    first = next((c for c, cell in enumerate(line.cells) if angle_of(cell) is not None), 0)
    angles = [angle_of(cell) for cell in line.cells[first:]]
    are_angles = first > 0 and None not in angles and len(set(angles)) == len(angles) >= 4
    return are_angles and bool(vocabulary.ANGLE_CORNER.search(" ".join(line.cells[: first + 1])))


def _filled_down(lines: list[Line], width: int) -> list[Line]:
    """Return the lines with each label that is given once for a block written on all its lines.

    The next column must run through the same few values in each block, as a second label does.
    """
    for column in reversed(range(width - 1)):
        if all(line.cell(column) for line in lines[:SAMPLE_LINES]):
            continue
        rows = [line for line in lines if line.cell(column + 1) and line.has_number]
        given = [line.cell(column) for line in rows if line.cell(column)]
        if not (len(given) > 1 and rows[0].cell(column) and 2 * len(given) <= len(rows) + 1):
            continue
        repeats = 2 * len({line.cell(column + 1) for line in rows}) <= len(rows)
        if repeats and all(_is_label(cell) or angle_of(cell) is not None for cell in given):
            filled, label = {}, ""
            for line in rows:
                label = line.cell(column) or label
                cells = [*line.cells[:column], label, *line.cells[column + 1 :]]
                filled[line.number] = replace(line, cells=cells)
            lines = [filled.get(line.number, line) for line in lines]
    return lines


def _is_label(cell: str) -> bool:
    kinds = (notation.projection_letters, notation.pauli_letters, notation.outcome_letters)
    return any(read(cell) for read in kinds)


def _is_data(line: Line) -> bool:
    numbers = sum(map(looks_numeric, line.cells))
    has_counts = numbers > 0 or any(map(notation.is_dictionary, line.cells))
    is_labelled = has_counts and any(map(_is_label, line.cells))
    return not line.is_comment and (numbers >= 3 or is_labelled) and not _is_remark(line)


def _first_data(lines: list[Line]) -> int | None:
    """Return the index of the first line of data, or None if there is none."""
    start = next((i for i, line in enumerate(lines) if _is_data(line)), None)
    if start is None:
        return None
    # A note such as "lamp,3" above the header can look like data.
    for index in range(start + 1, min(start + 30, len(lines) - 1)):
        line = lines[index]
        if _name_score(line) >= 2 and not line.is_comment and _is_data(lines[index + 1]):
            return start if any(line.cells == above.cells for above in lines[:start]) else index + 1
    return start


def _name_score(line: Line) -> int:
    """Return how many of a line's cells are usual names of columns, or 0 if it has a number."""
    return 0 if line.has_number else len(list(filter(vocabulary.HEADER_NAME.search, line.cells)))


def _header(above: list[Line], first: Line, width: int) -> Line | None:
    """Return the likeliest header among the lines above the `first` line of data."""
    candidates = [
        line
        for line in reversed(above)
        if (sum(map(bool, line.cells)) >= 2 or (line is above[-1] and len(line.cells) > 1))
        and not line.has_number
        and not _resembles(line, first)
        and (len(line.cells) == width or not line.is_comment)
    ]
    return max(
        candidates, key=lambda line: (len(line.cells) >= width, _name_score(line)), default=None
    )


def _resembles(line: Line, data: Line) -> bool:
    """Return whether a line above the data is a damaged row of them, which must not vanish."""
    if _name_score(line) or abs(len(line.cells) - len(data.cells)) > 1:
        return False
    pairs = list(zip(line.cells, data.cells, strict=False))
    labelled = [len(a) for a, b in pairs if len(a) == len(b) and _is_label(a) and _is_label(b)]
    if sum(labelled) >= 2:
        return True
    return len(line.cells) == len(data.cells) and all(
        looks_numeric(a) if looks_numeric(b) else len(a) == len(b) for a, b in pairs
    )


def _is_remark(line: Line) -> bool:
    """Return whether a line is a total, or a sentence in one cell."""
    filled = [cell for cell in line.cells if cell]
    if vocabulary.TOTAL.match(filled[0]):
        return True
    return len(filled) == 1 and not looks_numeric(filled[0]) and len(filled[0].split()) > 1
