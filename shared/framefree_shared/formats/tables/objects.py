"""Count tables that are Python objects: mappings, data frames and rows.

All but counts by setting become a grid of text, and so are read exactly as a file is.
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice, zip_longest
from numbers import Integral, Real
from typing import Any, cast

import numpy as np

from framefree_shared.errors import InputError, printable, quoted
from framefree_shared.evidence.counts import outcome_names
from framefree_shared.formats.tables.grids import Grid, rows_grid
from framefree_shared.formats.tables.labels import outcome_letters, pauli_letters
from framefree_shared.formats.tables.rows import Reading, rows_by_outcome
from framefree_shared.formats.tables.times import is_time_name
from framefree_shared.limits import (
    MAX_PARTIES,
    MAX_TABLE_COLUMNS,
    MAX_TABLE_ROWS,
)
from framefree_shared.quantum.axes import AXES

NAME = "table"


def grid_or_rows(given: Any, name: str = NAME) -> Grid | Reading:
    """Return the rows of counts by setting, or the grid of any other mapping, frame or rows."""
    if hasattr(given, "columns"):
        given = _of_frame(given)
    elif callable(getattr(given, "items", None)):  # also a pandas Series
        given = dict(given.items())
    if isinstance(given, dict) and given and all(map(_is_setting, given)):
        return _of_settings(given, name)
    rows = _of_mapping(given, name) if isinstance(given, dict) else _of_rows(given, name)
    return rows_grid(map(_cells, rows), name)


def _is_setting(key: object) -> bool:
    return 1 < len(pauli_letters(_text(key)) or "") <= MAX_PARTIES


def _is_outcome(key: object) -> bool:
    return len(outcome_letters(_text(key)) or "") > 1


def _of_frame(frame: Any) -> Iterable[Any]:
    """Return a data frame's counts by setting if it is laid out so, and otherwise its rows."""
    if not hasattr(frame, "index"):  # Polars
        return chain([frame.columns], frame.iter_rows())
    index, columns = list(frame.index[:MAX_TABLE_ROWS]), list(frame.columns)
    if index and all(map(_is_setting, columns)) and all(map(_is_outcome, index)):
        frame, index, columns = frame.T, columns, index
    if index and all(map(_is_setting, index)) and all(map(_is_outcome, columns)):
        if len(set(index)) < len(index) or len(set(columns)) < len(columns):
            raise InputError(f"{NAME}: a setting or an outcome repeats. Add them up first.")
        return dict(frame.to_dict("index"))
    # An index of plain numbers only numbers the rows.
    if any(frame.index.names) or not all(isinstance(label, Integral) for label in index):
        frame = frame.reset_index(allow_duplicates=True)
    header = [] if all(isinstance(name, Integral) for name in frame.columns) else [frame.columns]
    return chain(header, frame.itertuples(index=False, name=None))


def _of_settings(given: Mapping[Any, Any], name: str) -> Reading:
    settings = []
    for setting, counts in given.items():
        letters, place = (
            pauli_letters(_text(setting)) or "",
            f"{name}[{printable(repr(setting), 40)}]",
        )
        names = outcome_names(len(letters))
        if callable(getattr(counts, "items", None)):
            cells = list(counts.items())
        elif np.size(flat := np.array(counts, dtype=object).ravel()) == len(names):
            cells = list(zip(names, flat, strict=True))
        else:
            raise InputError(f"{place}: give it a count for each of {', '.join(names)}.")
        for outcome, count in cells:
            if (
                isinstance(count, bool)
                or not isinstance(count, Real)
                or not -1e300 < cast(float, count) < 1e300
            ):
                where, shown = printable(repr(outcome), 40), printable(repr(count), 40)
                raise InputError(f"{place}[{where}]: {shown} is no count. Give a number.")
        items = [(_text(outcome), float(count)) for outcome, count in cells]
        settings.append((place, tuple(AXES[letter] for letter in letters), items))
    return Reading(rows_by_outcome(settings), {}, simultaneous=True)


def _of_mapping(given: Mapping[Any, Any], name: str) -> Iterable[Iterable[Any]]:
    """Return the rows of a mapping from labels to counts, or from names to columns."""
    if not any(map(_is_sequence, given.values())):
        return ((*(key if isinstance(key, tuple) else (key,)), n) for key, n in given.items())
    if any(isinstance(value, Mapping) or not _is_sequence(value) for value in given.values()):
        key = next((key for key in given if not _is_setting(key)), None)
        raise InputError(
            f"{name}: the key {printable(repr(key), 40)} is no setting. Give x, y or z for each "
            'party, as in {"zx": {"++": 480, ...}}.'
        )
    return chain([list(given)], zip_longest(*given.values()))


def _of_rows(given: Any, name: str) -> Iterator[Iterable[Any]]:
    if not _is_sequence(given):
        raise InputError(
            f"{name}: a {type(given).__name__} is no table. Give a path, an open file, a "
            "mapping, a DataFrame or rows."
        )
    names: list[Any] = []
    for number, row in enumerate(given, start=1):
        if not _is_sequence(row):
            raise InputError(
                f"{name}, row {number}: {printable(repr(row), 40)} is no row. Give cells such as "
                '("zx", "+-", 123).'
            )
        if number == 1 and (names := _names(row)):
            yield names
        late = row.keys() - names if isinstance(row, Mapping) else ()
        if times := sorted(filter(is_time_name, map(str, late))):
            raise InputError(
                f"{name}, row {number}: it has {quoted(times[0])}, which the first row lacks. "
                "Give every row its counting time."
            )
        yield [row.get(key) for key in names] if isinstance(row, Mapping) else row


def _names(row: Any) -> list[Any]:
    """Return the names of a dict's, a named tuple's or a NumPy record's cells."""
    of_record = row.dtype.names if isinstance(row, np.void) else None
    return list(row if isinstance(row, Mapping) else of_record or getattr(row, "_fields", ()))


def _is_sequence(value: object) -> bool:
    return isinstance(value, Iterable | np.void) and not isinstance(value, str | bytes)


def _cells(row: Iterable[Any]) -> list[str]:
    return list(map(_text, islice(row, MAX_TABLE_COLUMNS + 1)))


def _text(cell: object) -> str:
    is_blank = cell is None or (isinstance(cell, float) and math.isnan(cell))
    return "" if is_blank else str(cell).replace("−", "-")
