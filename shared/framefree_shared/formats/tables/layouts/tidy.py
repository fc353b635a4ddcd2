"""A row for each outcome of each setting: `zx,+-,123`, or `ZX,01,123`."""

from dataclasses import replace

from framefree_shared.formats.tables import directions as aims
from framefree_shared.formats.tables import labels
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.roles import one_count_a_line
from framefree_shared.formats.tables.rows import Reading

_NAMES = ("outcome", "bitstring", "bit_string", "bits")


def read(body: Body, choices: Choices) -> Reading | None:
    if choices.angles or not (found := aims.of_settings(body)):
        return None
    body, parties = found.body, len(found.directions[0])
    named = [c for c in range(len(body.names)) if body.key(c).startswith(_NAMES)]
    columns = named or aims.label_columns(body, labels.outcome_letters) or _numbered(body, parties)
    if not (columns := aims.in_party_order(body, columns)):
        return None
    cells = {line.cell(column) for line in body.lines for column in columns}
    read_signs = labels.outcome_reader(cells, parties // len(columns))
    hint = "an outcome such as +- or 01 (in a spreadsheet, format the column as text)"
    signs = aims.joined(body, columns, read_signs, hint)
    if len(signs[0]) != parties:
        raise body.grid.error(
            body.lines[0], "the setting and the outcome differ in length. Give a character a party."
        )
    minus = [tuple(sign == "-" for sign in own) for own in signs]
    directions = list(map(labels.clicked, found.directions, minus))
    roles = found.roles | aims.roles_of(columns, "outcome")
    return one_count_a_line(replace(found, roles=roles, directions=directions), choices, minus)


def _numbered(body: Body, parties: int) -> list[int]:
    """Return the columns of outcomes that are written as digits: one for all, or one a party."""
    for width, wanted in ((parties, 1), (1, parties)):
        columns = []
        for column in range(len(body.names)):
            cells = {line.cell(column) for line in body.lines}
            read_signs = labels.outcome_reader(cells, width)
            is_wide = width == 1 or max(map(len, cells)) == width
            if is_wide and len(cells) > 1 and all(len(read_signs(c) or "") == width for c in cells):
                columns.append(column)
        if len(columns) == wanted:
            return columns
    return []
