"""A table's column names and data lines, as the layouts read them."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

from framefree_shared.errors import InputError
from framefree_shared.formats.tables.grids import Grid, Line
from framefree_shared.formats.tables.numbers import looks_numeric

SAMPLE_LINES = 500  # enough to tell what a column holds
_LONGEST_TYPO = 6
_SUBTRACTED = re.compile(
    r"^(?=.*(?:accid|background|dark|zufäll))(?=.*(?:subtract|correct|remov|abgez|korrig))", re.I
)
_DENIED = re.compile(r"\b(?:no|not|none|off|false|without|nicht|ohne)\b|\bun(?:corr|subt)", re.I)


@dataclass(frozen=True)
class Body:
    """A table's column names and data lines, without its titles, comments and totals."""

    grid: Grid
    names: list[str]  # "" where a column has none
    lines: list[Line]
    skipped: list[int]  # the numbers of lines that were left out
    units: Line | None  # a second line of the header
    groups: Line | None = None  # a line above the header
    notes: str = ""  # the titles and comments
    headers: int = 1  # how often the header comes
    has_angles_as_names: bool = False

    @property
    def warnings(self) -> list[str]:
        """What a user should know of the lines that were left out, and of the titles."""
        numbers, warnings = sorted(self.skipped), []
        if numbers:
            shown = ", ".join(map(str, numbers[:5])) + (" and more" if len(numbers) > 5 else "")
            warnings.append(f"Left out as remarks or totals: line {shown}.")
        if any(_SUBTRACTED.search(n) and not _DENIED.search(n) for n in self.notes.splitlines()):
            warnings.append(
                "The file says that accidentals or a background were subtracted. The promise of "
                "alpha needs raw counts: subtracting manufactures correlation."
            )
        return warnings

    def group(self, column: int) -> str:
        """Return the name above the column's header, which may span several columns."""
        cells = self.groups.cells[: column + 1] if self.groups else []
        return next(filter(None, reversed(cells)), "")

    def unit(self, column: int) -> str:
        """Return the column's cell in a second header line, or "" if there is none."""
        return self.units.cell(column) if self.units else ""

    @property
    def has_header(self) -> bool:
        return any(self.names)

    def title(self, column: int) -> str:
        """Return what a message calls the column: its name if unique, or else its number."""
        name, group = self.names[column], self.group(column)
        if name and self.names.count(name) == 1:
            return name
        twins = [c for c, other in enumerate(self.names) if (other, self.group(c)) == (name, group)]
        later = (c for c in range(column + 1, len(self.names)) if self.names[c])
        ends_group = all(self.group(c) != group for c in later)
        return (
            group if name and group and len(twins) == 1 and ends_group else f"column {column + 1}"
        )

    def key(self, column: int) -> str:
        """Return the column's name in a normal spelling: "Time (s)" becomes time_s."""
        return "_".join(re.findall(r"[^\W_]+", self.names[column].lower()))

    def columns_where(self, fits: Callable[[str], object]) -> list[int]:
        """Return the columns in which most cells pass `fits`.

        A majority is enough, so that one bad cell is reported instead of hiding its column.
        """
        sample = self.lines[:SAMPLE_LINES]
        return [
            column
            for column in range(len(self.names))
            if 2 * sum(bool(fits(line.cell(column))) for line in sample) > len(sample)
        ]

    def columns_mostly(self, fits: Callable[[str], object]) -> list[int]:
        """Return the columns whose filled cells mostly pass `fits`, even among many notes."""
        sample, passes = self.lines[:SAMPLE_LINES], {}
        for column in range(len(self.names)):
            filled = [cell for line in sample if (cell := line.cell(column))]
            if 2 * (count := sum(bool(fits(cell)) for cell in filled)) > len(filled):
                passes[column] = count
        least = max(max(passes.values(), default=0) * 0.7, len(sample) / 5)
        return [column for column, count in passes.items() if count >= least]

    def has_cells_in(self, column: int) -> bool:
        return any(line.cell(column) for line in self.lines[:SAMPLE_LINES])

    def is_note(self, line: Line, columns: list[int], read: Callable[[str], object]) -> bool:
        """Return whether a line is a note, and no damaged row. `read` accepts these columns' cells.

        A damaged row has some cell right, or else stands among the rows and has their shape.
        """
        cells = [line.cell(column) for column in columns]
        if any(read(cell) is not None for cell in cells):
            return line.number >= self._gap and not all(read(cell) is not None for cell in cells)
        is_unlike = not any(cells) or max(map(len, cells)) > _LONGEST_TYPO
        return is_unlike or line.number >= self._gap or not any(map(looks_numeric, line.cells))

    @cached_property
    def _gap(self) -> float:
        """The number of the first line after the last empty one, where legends and results go."""
        steps = [b.number - a.number for a, b in pairwise(self.lines)]
        usual = min(steps, default=1)
        late = [n for n, step in enumerate(steps) if step > usual and 2 * n >= len(steps)]
        return self.lines[late[0] + 1].number if late else float("inf")

    def keeping(self, is_wanted: Callable[[Line], bool]) -> Self:
        """Return the table with only these lines."""
        return self.with_lines_of(replace(self, lines=list(filter(is_wanted, self.lines))))

    def with_lines_of(self, other: Self) -> Self:
        """Return the table with only those lines that the other one has kept."""
        kept = {line.number for line in other.lines}
        skipped = [*self.skipped, *(line.number for line in self.lines if line.number not in kept)]
        if not kept:
            raise self.error("none of its lines is a row of counts. Check the columns' names.")
        return replace(self, lines=[n for n in self.lines if n.number in kept], skipped=skipped)

    def without(self, columns: Collection[int]) -> Self:
        """Return the table with these columns emptied."""
        gone = set(columns)

        def emptied(cells: list[str]) -> list[str]:
            return ["" if column in gone else cell for column, cell in enumerate(cells)]

        lines = [replace(line, cells=emptied(line.cells)) for line in self.lines]
        return replace(self, names=emptied(self.names), lines=lines)

    def error(self, text: str) -> InputError:
        return InputError(f"{self.grid.place}: {text}")
