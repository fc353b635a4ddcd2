"""A column for each setting, and a row for each outcome, as pandas saves dictionaries of counts."""

import re

from framefree_shared.formats.tables import labels
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.numbers import real_column
from framefree_shared.formats.tables.roles import described
from framefree_shared.formats.tables.rows import Reading, rows_by_outcome
from framefree_shared.quantum.axes import AXES

_OUTCOME = re.compile("[01]+|[-+]+")


def read(body: Body, choices: Choices) -> Reading | None:
    names = {c: labels.setting_letters(name) or "" for c, name in enumerate(body.names)}
    settings = {column: name for column, name in names.items() if len(name) > 1}
    if choices.of_columns or len(settings) < 2:
        return None
    others = [column for column in names if column not in settings]
    sides = [c for c in others if all(_OUTCOME.fullmatch(line.cell(c)) for line in body.lines)]
    if len(sides) != 1:
        return None
    found, roles = [], {sides[0]: "outcome"}
    for column, name in settings.items():
        filled = [line for line in body.lines if line.cell(column)]
        counts = real_column(body.grid, filled, column, "count")
        items = [(line.cell(sides[0]), count) for line, count in zip(filled, counts, strict=True)]
        found.append(
            (f"{body.grid.place}, column {column + 1}", tuple(AXES[c] for c in name), items)
        )
        roles[column] = f"counts of {name}"
    return Reading(rows_by_outcome(found), described(body, roles), body.warnings, simultaneous=True)
