"""Text and spreadsheet files as lines of cells, with no meaning attached yet."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import redirect_stdout
from dataclasses import dataclass
from itertools import islice

from framefree_shared.errors import InputError
from framefree_shared.limits import MAX_TABLE_COLUMNS, MAX_TABLE_ROWS, MAX_UNZIPPED_BYTES, MIB

# Where two fit equally, the earlier wins: commas also stand inside labels and numbers.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT = ("#", "%", "//", "```")
_WITH_ERROR = re.compile(r" *(\d+) ?(?:±|\+/-) ?[\d.]+ *")
_RULE = re.compile(r"(?::?-{3,}:?)?")  # under the header of a Markdown table
_TIDY = str.maketrans(
    {"−": "-", "–": "-", "—": "--", "‐": "-", "‑": "-", "\u200b": None, "\u200e": None}
    | {"\u200f": None, "\u2060": None, "\xad": None, "“": '"', "”": '"', "‘": "'", "’": "'"}
)


@dataclass(frozen=True, slots=True)
class Line:
    """One line of a text file, or one row of a sheet, split into cells."""

    number: int
    cells: list[str]  # trimmed, with no empty one at the end
    is_comment: bool = False
    width: int = 0  # with the empty cells at its end

    def cell(self, column: int) -> str:
        """Return the cell in this column, or "" if the line is shorter."""
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Grid:
    """The lines of one file or sheet that are not empty. `place` names it in messages."""

    place: str
    lines: list[Line]
    delimiter: str | None  # None for a spreadsheet

    def place_of(self, line: Line) -> str:
        return f"{self.place}, {'line' if self.delimiter else 'row'} {line.number}"

    def error(self, line: Line, text: str) -> InputError:
        return InputError(f"{self.place_of(line)}: {text}")


def check_length(text: str, place: str) -> None:
    """Raise InputError at once if a text has far too many lines."""
    if text.count("\n") > 2 * MAX_TABLE_ROWS:  # some programs leave every other line blank
        raise _too_long(place)


def text_grid(text: str, place: str) -> Grid:
    """Split a text into cells, at the delimiter that it declares or that fits it best."""
    check_length(text, place)
    try:
        declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
        if declared and declared[1] in _DELIMITERS:
            delimiter = declared[1]
        else:
            delimiter = max(_DELIMITERS, key=lambda candidate: _fit(text, candidate))
        return Grid(place, _lines(_split(text, delimiter), place), delimiter)
    except csv.Error as error:
        raise InputError(
            f"{place}: it is not a table ({error}). Look for a quote that is never closed."
        ) from error


def rows_grid(rows: Iterable[list[str]], place: str) -> Grid:
    """Return the grid of rows that are split into cells already."""
    numbered = enumerate(islice(rows, 2 * MAX_TABLE_ROWS), start=1)
    return Grid(place, _lines(numbered, place), None)


def numbered_grid(rows: Iterable[tuple[int, list[str]]], place: str) -> Grid:
    """Return the grid of a text's lines, which have their numbers and are split already."""
    return Grid(place, _lines(rows, place), "\t")


def sheet_grids(data: bytes, place: str) -> dict[str, Grid]:
    """Return the grid of each worksheet that holds anything, by the sheet's name."""
    import openpyxl  # slow to import, and seldom needed

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNZIPPED_BYTES:
                raise InputError(
                    f"{place}: it unpacks to over {MAX_UNZIPPED_BYTES // MIB} MiB. "
                    "Save the table alone, as CSV."
                )
        grids = {}
        # openpyxl also prints some of its complaints, which would spoil --json.
        with warnings.catch_warnings(action="ignore"), redirect_stdout(io.StringIO()):
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs store a wrong extent
                where = f"{place}, sheet {sheet.title}" if len(book.worksheets) > 1 else place
                rows = enumerate(sheet.iter_rows(values_only=True), start=1)
                cells = ((n, ["" if c is None else str(c) for c in row]) for n, row in rows)
                grids[sheet.title] = Grid(where, _lines(cells, where), None)
    except InputError:
        raise
    except Exception as error:  # openpyxl has no error type of its own for a damaged file
        raise InputError(
            f"{place}: it is not a readable xlsx workbook. Save it again as xlsx or CSV."
        ) from error
    return {name: grid for name, grid in grids.items() if grid.lines}


def _split(text: str, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    if delimiter == " ":
        text = re.sub(r"(?m)^[ \t]*#[ \t]+", "#", text).replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    for cells in reader:
        yield reader.line_num, cells


def _fit(text: str, delimiter: str) -> int:
    """Score a delimiter by how many of the first lines it splits into the same number of cells."""
    rows = (cells for _, cells in islice(_split(text[:50_000], delimiter), 200))
    widths = Counter(len(c) for c in rows if len(c) > 1 and not c[0].startswith(_COMMENT))
    lines = max(widths.values(), default=0)
    # Titles and padding hold spaces too, so spaces must fit far better to win.
    return lines if delimiter == " " else 3 * lines


def _lines(rows: Iterable[tuple[int, list[str]]], place: str) -> list[Line]:
    lines: list[Line] = []
    for number, raw in rows:
        width = len(raw)
        while raw and not raw[-1].strip():
            raw.pop()
        if len(raw) > MAX_TABLE_COLUMNS:
            raise InputError(
                f"{place}: line {number} has over {MAX_TABLE_COLUMNS} columns. "
                "Give each projection a line of its own."
            )
        cells = [_tidy(cell) for cell in raw]
        is_rule = len(cells) > 2 and all(_RULE.fullmatch(cell) for cell in cells)
        if any(cells) and not is_rule:
            # A spreadsheet's "#NAME?" is a broken cell, and "#" alone heads an index column.
            is_comment = cells[0].startswith(_COMMENT) and not re.fullmatch(
                r"#|#[A-Z/0]+[?!]|#N/A", cells[0]
            )
            lines.append(Line(number, cells, is_comment, width))
        if len(lines) > MAX_TABLE_ROWS:
            raise _too_long(place)
    return lines


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).translate(_TIDY)
    if len(cell) > 4 and (counted := _WITH_ERROR.fullmatch(cell)):
        return counted[1]
    # A leading apostrophe or ="..." is how people stop a spreadsheet from computing "++".
    return cell.strip().removeprefix('="').strip("'\"").strip()


def _too_long(place: str) -> InputError:
    return InputError(
        f"{place}: it has over {MAX_TABLE_ROWS:,} rows. Add up the rows of each projection first."
    )
