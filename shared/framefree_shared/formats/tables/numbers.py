"""Numbers as people and spreadsheets write them. Where two readings differ, it asks."""

import math
import re
from collections.abc import Mapping, Sequence

from framefree_shared.errors import quoted
from framefree_shared.formats.tables.grids import Grid, Line

_PLAIN = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_LOOKS_NUMERIC = re.compile(r"\(?[-+]?[.,]?\d[\d.,' _eEijIJ+-]*\)?\s*(?:°|[a-zA-Zμ]{1,7})?")
_WITH_UNIT = re.compile(r"(.*[\d.]) ?(°|[a-zA-Zμ]+)")
_SPACED = re.compile(r"[-+]?\d{1,3}(?:[ '_]\d{3})+(?:[.,]\d+)?")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:,\d{2,3})*,\d{3}(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:\.\d{3})+(?:,\d*)?"),
}
_CLOCK = re.compile(r"(\d+):([0-5]\d):([0-5]\d(?:\.\d+)?)")

SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "μs": 1e-6, "min": 60.0}
DEGREES = {"°": 1.0, "deg": 1.0}


def looks_numeric(cell: str) -> bool:
    """Return whether a cell looks like a number in any notation, perhaps with a unit."""
    return len(cell) < 80 and bool(_LOOKS_NUMERIC.fullmatch(cell) or _CLOCK.fullmatch(cell))


def angle_of(cell: str) -> float | None:
    """Parse one angle such as 22.5, 22,5° or -45 deg, or return None."""
    found = re.fullmatch(r"([-+]?\d{1,4}(?:[.,]\d+)?) ?(?:°|deg)?", cell, re.IGNORECASE)
    return float(found[1].replace(",", ".")) if found else None


def angle_pair(cell: str) -> tuple[float, float] | None:
    """Parse two angles in one cell, such as 0,22.5 or (0°; 22,5°), or return None."""
    bare = re.sub(r"[^\W\d]+ ?= ?", "", cell[:80]).strip("()[] ")
    bare = re.sub(r"(?i) ?(°|deg)", "", bare)
    for separator in (r" *[;/|&\t] *", ", +", " +", ","):
        if len(parts := re.split(separator, bare)) == 2:
            first, second = map(angle_of, parts)
            return None if first is None or second is None else (first, second)
    return None


def complex_of(cell: str) -> complex | None:
    """Parse a number such as Python's 0.7j or MATLAB's 0.7i. Return None unless it is finite."""
    try:
        value = complex(re.sub(r"(?:im|[iI])(?=\)?$)", "j", cell.replace(" ", "")))
    except ValueError:
        return None
    return value if math.isfinite(value.real) and math.isfinite(value.imag) else None


def real_column(
    grid: Grid, lines: Sequence[Line], column: int, what: str, units: Mapping[str, float] = {}
) -> list[float]:
    """Return a column's numbers, scaled by any `units`, or raise InputError.

    It reads the whole column at once, since one cell can show what the marks in another mean.
    """
    if all(line.cell(column).isdecimal() and len(line.cell(column)) < 20 for line in lines):
        return [float(line.cell(column)) for line in lines]
    cells, scales = [], []
    for line in lines:
        cell = line.cell(column)
        if not looks_numeric(cell):
            raise _not_a_number(grid, line, cell, what)
        if units is SECONDS and (clock := _CLOCK.fullmatch(cell)):
            cell = str(3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]))
        unit = _WITH_UNIT.fullmatch(cell)
        name = unit[2].lower() if unit else ""
        cell, scale = (unit[1], units[name]) if unit and name in units else (cell, 1.0)
        cells.append(re.sub("[ '_]", "", cell) if _SPACED.fullmatch(cell) else cell)
        scales.append(scale)

    readings = {mark: [_real(cell, mark) for cell in cells] for mark in ".,"}
    usual = min(readings.values(), key=lambda values: values.count(None))
    for line, value in zip(lines, usual, strict=True):
        if value is None:
            raise _not_a_number(grid, line, line.cell(column), what)
    for line, point, comma in zip(lines, *readings.values(), strict=True):
        if point != comma:
            if all(None not in values for values in readings.values()):
                _check_unambiguous(grid, line, column, cells, what)
            break
    return [(value or 0.0) * scale for value, scale in zip(usual, scales, strict=True)]


def _check_unambiguous(grid: Grid, line: Line, column: int, cells: list[str], what: str) -> None:
    """Raise InputError unless the file shows whether its marks are for thousands or decimals.

    It is for a column in which every cell is like 3,281 or 3.281.
    """
    # Spreadsheets store true numbers, and files split at commas write decimals with points...
    uses_points = grid.delimiter in (",", None)
    # ...but 3.281 beside a plain 460 is a count with a thousands mark as likely as not.
    bare = what == "count" and any(cell.isdigit() and cell != "0" for cell in cells)
    has_point = "." in line.cell(column)
    # Where semicolons part the cells, a decimal mark is usually a comma.
    bare |= what == "count" and grid.delimiter == ";"
    if (uses_points and not has_point) or (has_point and not bare):
        return
    raise grid.error(
        line,
        f"the {what} {quoted(line.cell(column))} may hold a thousands mark or a decimal one. "
        "Save the numbers without thousands marks, and any decimals with a point and more or "
        "fewer than three digits.",
    )


def _real(cell: str, decimal_mark: str) -> float | None:
    other = "," if decimal_mark == "." else "."
    if _GROUPED[decimal_mark].fullmatch(cell):
        cell = cell.replace(other, "")
    if other in cell:
        return None
    cell = cell.replace(",", ".")
    if re.fullmatch(_PLAIN, cell):
        return float(cell) if math.isfinite(float(cell)) else None
    value = complex_of(cell) if re.search(r"[ijIJ]", cell) else None
    return value.real if value is not None and value.imag == 0 else None


def _not_a_number(grid: Grid, line: Line, cell: str, what: str) -> Exception:
    if not cell:
        return grid.error(line, f"the {what} is empty. Fill it in, or remove the row.")
    return grid.error(
        line, f"the {what} {quoted(cell)} is not a number like the others. Write a plain number."
    )
