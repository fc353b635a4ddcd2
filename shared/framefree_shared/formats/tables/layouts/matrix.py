"""A row for each of one party's projections, and a column for each of the other's."""

import re
from collections.abc import Callable

from framefree_shared.formats.tables import directions as aims
from framefree_shared.formats.tables import labels, vocabulary
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.columns import listed, named
from framefree_shared.formats.tables.numbers import angle_of, looks_numeric
from framefree_shared.formats.tables.roles import several_counts_a_line
from framefree_shared.formats.tables.rows import Reading
from framefree_shared.quantum.axes import Axis, axis_of_polariser

Direction = Callable[[str], Axis | None]

_OWNER = re.compile(r"^(?:alice|bob|alpha|beta|theta|[abαβθ])(?:_?[ab12])? *[ =:] *", re.IGNORECASE)
_USUAL_COLUMNS = 4


def read(body: Body, choices: Choices) -> Reading | None:
    for direction_of in (_of_letter, _of_angle if body.has_angles_as_names else _of_named_angle):
        across = {c: own for c, name in enumerate(body.names) if (own := direction_of(name))}
        across = _one_matrix(body, across, choices)
        first = min(across, default=0) - 1
        # L and R may be two arms' singles, so a small matrix must be the whole table.
        is_whole = first == 0 and len(across) > 1 and _numbers(body) <= set(across)
        if first < 0 or len(set(across.values())) < max(
            len(across), 0 if is_whole else _USUAL_COLUMNS
        ):
            continue
        is_angle = direction_of is _of_angle or aims.names_an_angle(body, first)
        for down_of in (_of_letter, _of_angle) if is_angle else (_of_letter,):
            if first in body.columns_where(down_of):
                return _reading(body, choices, across, down_of)
    return None


def _numbers(body: Body) -> set[int]:
    return set(body.columns_where(looks_numeric))


def _one_matrix(body: Body, across: dict[int, Axis], choices: Choices) -> dict[int, Axis]:
    """Return the columns of the chosen matrix, if several alike stand side by side."""
    sides = [column - 1 for column in across if column and column - 1 not in across]
    if (
        len(set(across.values())) * len(sides) != len(across)
        or len(across) < 2 * _USUAL_COLUMNS
        or len(sides) < 2
    ):
        return across
    titles = [body.names[side] or body.group(side + 1) for side in sides]
    if choices.time is None and any(map(vocabulary.names_times, titles)):
        raise body.error(vocabulary.TIMES_CURE)
    if choices.counts is None:
        raise body.error(
            f"{len(sides)} matrices stand side by side. Choose one with `counts=COLUMN`, from "
            f"{listed(body, sides)}."
        )
    chosen = named(body, choices.counts, "counts", range(sides[0], len(body.names)))
    side = max(own for own in sides if own <= chosen)
    return {c: own for c, own in across.items() if side < c <= side + len(across) // len(sides)}


def _reading(body: Body, choices: Choices, across: dict[int, Axis], down_of: Direction) -> Reading:
    first = min(across) - 1
    # Matrices that stand side by side each have their own labels.
    sides = [c for c in body.columns_where(_of_letter) if c + 1 in across and c > first] + [first]
    body = body.keeping(lambda line: not body.is_note(line, [first], down_of))
    down = {c: aims.parsed(body, c, down_of, "a projection like the others") for c in sides}
    side_of = {column: max(c for c in sides if c < column) for column in across}
    order = -1 if aims.is_bobs(body, first) else 1
    rows_party, columns_party = (1, 2)[::order]
    roles = dict.fromkeys(sides, f"projection of party {rows_party}")
    roles |= {c: f"counts with party {columns_party} at {body.names[c]}" for c in across}
    cells = [
        [((down[side_of[c]][n], theirs)[::order], None) for c, theirs in across.items()]
        for n in range(len(body.lines))
    ]
    return several_counts_a_line(body, choices, roles, list(across), cells, is_timed=True)


def _of_letter(cell: str) -> Axis | None:
    return labels.PROJECTIONS.get(labels.projection_letters(_OWNER.sub("", cell)) or "")


def _of_angle(cell: str) -> Axis | None:
    return None if (angle_deg := angle_of(cell)) is None else axis_of_polariser(angle_deg)


def _of_named_angle(cell: str) -> Axis | None:
    return _of_angle(_OWNER.sub("", cell)) if _OWNER.match(cell) else None
