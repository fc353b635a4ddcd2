"""The layouts of count tables: how lines and columns say what each count measured.

A layout is a function of a table's `Body`. It first only looks, and returns None without raising if
the table is laid out otherwise, so that no layout stands in another's way. The first that fits
reads the table, and only then is a bad cell or an open question an InputError.

It returns `Measurements`, which leave the counts and their times to `roles.py`. Only a layout
whose settings are whole and have no times, as a quantum computer's are, makes its rows itself.
"""

from collections.abc import Callable

from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.directions import missing_axes
from framefree_shared.formats.tables.layouts import by_projection, by_setting
from framefree_shared.formats.tables.roles import Measurements, reading_of
from framefree_shared.formats.tables.rows import Reading

LAYOUTS: tuple[Callable[[Body], Measurements | Reading | None], ...] = (
    by_setting.dictionaries,
    by_projection.matrix,
    by_projection.outcome_columns,
    by_projection.projection_columns,
    by_setting.setting_columns,
    by_projection.outcome_rows,
    by_setting.expectations,
    by_projection.projection_rows,
)


def read_layout(body: Body) -> Reading:
    """Return the rows of one table by the first layout that fits it, or raise InputError."""
    for layout in LAYOUTS:
        if table := layout(body):
            return table if isinstance(table, Reading) else reading_of(table)
    raise missing_axes(body)
