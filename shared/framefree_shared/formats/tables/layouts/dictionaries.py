"""A row for each setting, with its counts in one cell: `XX,"{'00': 978, '11': 927}"`."""

import re

from framefree_shared.errors import quoted
from framefree_shared.formats.tables import directions as aims
from framefree_shared.formats.tables import labels
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.columns import listed, named
from framefree_shared.formats.tables.grids import Line
from framefree_shared.formats.tables.roles import described
from framefree_shared.formats.tables.rows import Reading, rows_by_outcome

_ITEM = re.compile(r"""\s*['"]*([-+\w ]+?)['"]*\s*:\s*(?:np\.\w+\()?([-+.\deE]+)\)?\s*""")


def read(body: Body, choices: Choices) -> Reading | None:
    if not (columns := body.columns_where(labels.is_dictionary)):
        return None
    if choices.counts is not None:
        columns = [named(body, choices.counts, "counts", columns)]
    if len(columns) > 1:
        raise body.error(
            f"the counts could be in {listed(body, columns)}. Name the column with raw ones, "
            "with `counts=COLUMN`."
        )
    if not (found := aims.of_settings(body.without(columns), labels.pauli_letters)):
        raise aims.missing_axes(body.without(columns))
    body = body.with_lines_of(found.body)
    settings = [
        (body.grid.place_of(line), axes, _items(body, line, columns[0]))
        for line, axes in zip(body.lines, found.directions, strict=True)
    ]
    roles = described(body, found.roles | {columns[0]: "counts by outcome"})
    return Reading(rows_by_outcome(settings), roles, body.warnings, simultaneous=True)


def _items(body: Body, line: Line, column: int) -> list[tuple[str, float]]:
    inner = line.cell(column).partition("{")[2].rpartition("}")[0]
    items = []
    for part in filter(str.strip, re.split("[,;\t|]", inner)):
        try:
            match = _ITEM.fullmatch(part) or {1: "", 2: ""}
            items.append((match[1], float(match[2])))
        except ValueError:
            cause = f"{quoted(part)} is no outcome with a count. Write such as '01': 42."
            raise body.grid.error(line, cause) from None
    if not labels.is_dictionary(line.cell(column)):
        raise body.grid.error(line, "its counts are not in braces, as those of other rows are.")
    return items
