"""The layouts of count tables. Each module's `read` gives the rows, or None if it does not fit."""

from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.directions import missing_axes
from framefree_shared.formats.tables.layouts import (
    dictionaries,
    expectations,
    matrix,
    outcome_columns,
    projection_columns,
    projection_rows,
    setting_columns,
    tidy,
)
from framefree_shared.formats.tables.panels import read_panels
from framefree_shared.formats.tables.rows import Reading

# The first that fits wins.
_LAYOUTS = (
    dictionaries.read,
    matrix.read,
    outcome_columns.read,
    projection_columns.read,
    setting_columns.read,
    tidy.read,
    expectations.read,
    projection_rows.read,
)


def read_body(body: Body, choices: Choices) -> Reading:
    """Recognise a table's layout, and return its rows and what each column was taken for."""
    return read_panels(body, choices, _read_one)


def _read_one(body: Body, choices: Choices) -> Reading:
    for read in _LAYOUTS:
        if reading := read(body, choices):
            return reading
    raise missing_axes(body)
