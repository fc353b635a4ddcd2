"""The layouts of count tables: how lines and columns say what each count measured.

A layout is a small class that holds the columns which it relies on. Its `fit` only looks: it
returns an instance or None, and never raises, so that no layout stands in another's way. The first
that fits is read, and only then is a bad cell or an open question an InputError.

`read` returns `Measurements`, which leave the counts and their times to `roles.py`. Only a layout
whose settings are whole and have no times, as a quantum computer's are, makes its rows itself.
"""

from typing import Protocol, Self

from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices as Choices
from framefree_shared.formats.tables.directions import missing_axes
from framefree_shared.formats.tables.layouts import by_projection, by_setting
from framefree_shared.formats.tables.roles import Measurements, reading_of
from framefree_shared.formats.tables.rows import Reading


class Layout(Protocol):
    """One way to lay out a table."""

    @classmethod
    def fit(cls, body: Body) -> Self | None: ...
    def read(self, body: Body) -> Measurements | Reading: ...


LAYOUTS: tuple[type[Layout], ...] = (
    by_setting.Dictionaries,
    by_projection.Matrix,
    by_projection.OutcomeColumns,
    by_projection.ProjectionColumns,
    by_setting.SettingColumns,
    by_projection.OutcomeRows,
    by_setting.Expectations,
    by_projection.ProjectionRows,
)


def read_layout(body: Body) -> Reading:
    """Return the rows of one table by the first layout that fits it, or raise InputError."""
    for kind in LAYOUTS:
        if layout := kind.fit(body):
            table = layout.read(body)
            return table if isinstance(table, Reading) else reading_of(table)
    raise missing_axes(body)
