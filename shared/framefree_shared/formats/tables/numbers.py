"""Reads numbers, angles and times as people and spreadsheets write them."""

import math
import re
from collections.abc import Mapping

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


def number_or_none(cell: str) -> str | None:
    return cell if looks_numeric(cell) else None


def angle_of(cell: str) -> float | None:
    """Parse one angle such as 22.5, 22,5° or -45 deg, or return None."""
    match = re.fullmatch(r"([-+]?\d{1,4}(?:[.,]\d+)?) ?(?:°|deg)?", cell, re.IGNORECASE)
    return float(match[1].replace(",", ".")) if match else None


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


def readings_of(cell: str, units: Mapping[str, float]) -> tuple[float | None, float | None]:
    """Return a cell's value if a point is the decimal mark, and if a comma is.

    A value is scaled by the cell's unit, and is None if the cell cannot be read so.
    """
    if not looks_numeric(cell):
        return None, None
    if units is SECONDS and (clock := _CLOCK.fullmatch(cell)):
        cell = str(3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3]))
    scale = 1.0
    if (unit := _WITH_UNIT.fullmatch(cell)) and unit[2].lower() in units:
        cell, scale = unit[1], units[unit[2].lower()]
    if _SPACED.fullmatch(cell):
        cell = re.sub("[ '_]", "", cell)
    point, comma = _real(cell, "."), _real(cell, ",")
    return point and point * scale, comma and comma * scale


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
