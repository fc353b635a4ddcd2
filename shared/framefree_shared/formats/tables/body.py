"""Finds a table's header and data among its titles, comments and totals."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from framefree_shared.errors import InputError
from framefree_shared.formats.tables.grid import Grid, Line
from framefree_shared.formats.tables.labels import (
    outcome_letters,
    projection_letters,
    setting_letters,
)
from framefree_shared.formats.tables.numbers import looks_numeric

_USUAL_NAMES = re.compile(
    r"count|coinc|setting|outcome|proj|basis|label|angle|alpha|beta|time|alice|bob|a_?[xyz]$", re.I
)
_TOTAL = re.compile(r"(grand |sub)?(total|sum)s?\b", re.I)
_SAMPLE_LINES = 500


@dataclass(frozen=True)
class Body:
    """A table's column names and data lines, without its titles, comments and totals."""

    grid: Grid
    names: list[str]  # "" where a column has none
    lines: list[Line]
    warnings: list[str]
    units: Line | None  # a second line of the header

    def unit(self, column: int) -> str:
        """Return the column's cell in a second header line, or "" if there is none."""
        return self.units.cell(column) if self.units else ""

    @property
    def has_header(self) -> bool:
        return any(self.names)

    def title(self, column: int) -> str:
        """Return what a message calls the column: its name if unique, or else its number."""
        name = self.names[column]
        return name if name and self.names.count(name) == 1 else f"column {column + 1}"

    def key(self, column: int) -> str:
        """Return the column's name in a normal spelling: "Time (s)" becomes time_s."""
        return "_".join(re.findall(r"[^\W_]+", self.names[column].lower()))

    def columns_where(self, fits: Callable[[str], object]) -> list[int]:
        """Return the columns in which most cells pass `fits`.

        A majority is enough, so that one bad cell is reported instead of hiding its column.
        """
        sample = self.lines[:_SAMPLE_LINES]
        return [
            column
            for column in range(len(self.names))
            if 2 * sum(bool(fits(line.cell(column))) for line in sample) > len(sample)
        ]

    def error(self, text: str) -> InputError:
        return InputError(f"{self.grid.place}: {text}")


def has_rows(grid: Grid) -> bool:
    """Return whether any line looks like a row of counts."""
    return any(map(_is_data, grid.lines))


def body_of(grid: Grid) -> Body:
    """Find the header and the data lines of a grid, or raise InputError."""
    start = _first_data(grid.lines)
    if start is None:
        raise InputError(
            f"{grid.place}: it holds no rows of counts. Give rows such as `zx,+-,123` under the "
            "header `setting,outcome,count`, or `HV,123`; save any formulas' values."
        )
    widths = Counter(len(line.cells) for line in grid.lines[start:] if not line.is_comment)
    width = widths.most_common(1)[0][0]
    header = _header(grid.lines[:start], grid.lines[start], width)
    names = [cell.lstrip("#%/ ") for cell in header.cells] if header else []
    width = len(names) if len(names) >= width else width
    if header and any(looks_numeric(grid.lines[start].cell(c)) for c in range(len(names), width)):
        raise grid.error(
            grid.lines[start],
            "it has more cells than the header. Name every column, and quote any cell that holds "
            "the delimiter.",
        )

    lines, skipped = [], []
    for index, line in enumerate(grid.lines):
        if line.is_comment or (header and line.cells == header.cells):
            continue
        if index < start and not _resembles(line, grid.lines[start]):
            # Under the header, a line with a number may be a first row whose label is spoilt.
            if header and line.number > header.number and any(map(looks_numeric, line.cells)):
                skipped.append(str(line.number))
        elif _is_remark(line):
            skipped.append(str(line.number))
        elif any(map(looks_numeric, line.cells[width:])):
            raise grid.error(
                line,
                f"it has {len(line.cells)} cells where others have {width}. "
                "Look for a thousands mark or a decimal comma in a number.",
            )
        else:
            lines.append(line)
    above = grid.lines[start - 1]
    units = above if header and above.number > header.number and above not in lines[:1] else None
    shown = ", ".join(skipped[:5]) + (" and more" if len(skipped) > 5 else "")
    warnings = [f"Left out as remarks or totals: line {shown}."] if skipped else []
    return Body(grid, names + [""] * (width - len(names)), lines, warnings, units)


def _is_label(cell: str) -> bool:
    return bool(projection_letters(cell) or setting_letters(cell) or outcome_letters(cell))


def _is_data(line: Line) -> bool:
    numbers = sum(map(looks_numeric, line.cells))
    is_labelled = numbers > 0 and any(map(_is_label, line.cells))
    return not line.is_comment and (numbers >= 3 or is_labelled) and not _is_remark(line)


def _first_data(lines: list[Line]) -> int | None:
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
    if any(map(looks_numeric, line.cells)):
        return 0
    return sum(bool(_USUAL_NAMES.search(cell)) for cell in line.cells)


def _header(above: list[Line], first: Line, width: int) -> Line | None:
    candidates = [
        line
        for line in reversed(above)
        if sum(map(bool, line.cells)) >= 2
        and not any(map(looks_numeric, line.cells))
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
    filled = [cell for cell in line.cells if cell]
    if _TOTAL.match(filled[0]):
        return True
    return len(filled) == 1 and not looks_numeric(filled[0]) and len(filled[0].split()) > 1
