"""A row for each projection, which is named by labels, polariser angles or Bloch directions."""

from framefree_shared.formats.tables import directions as aims
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.roles import one_count_a_line
from framefree_shared.formats.tables.rows import Reading


def read(body: Body, choices: Choices) -> Reading | None:
    found = None if choices.angles else aims.of_bloch(body) or aims.of_projections(body)
    found = found or aims.of_angles(body, choices)
    return one_count_a_line(found, choices) if found else None
