"""A column for each projection, such as `N_HH` or `HsigVidl`, and a row for each exposure."""

from collections import Counter
from dataclasses import replace

from framefree_shared.formats.tables import labels, vocabulary
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.families import chosen_family
from framefree_shared.formats.tables.grids import Line
from framefree_shared.formats.tables.roles import several_counts_a_line
from framefree_shared.formats.tables.rows import Reading
from framefree_shared.quantum.axes import opposite

_ALPHABET = "".join(labels.PROJECTIONS) + "+-"
_MOST_PASSIVE_BASES = 2


def read(body: Body, choices: Choices) -> Reading | None:
    family = chosen_family(body, body.names, _ALPHABET, choices, is_whole=False)
    # Without H or V, the signs and P and M would be outcomes of a setting that is not given.
    if choices.angles or not set("".join(family)) - set("+-pm"):
        return None
    projections = [tuple(labels.PROJECTIONS[c] for c in labels.diagonal(key)) for key in family]
    minus = [tuple(min(direction) < 0 for direction in own) for own in projections]
    settings = Counter(tuple(max(d, opposite(d)) for d in own) for own in projections)
    # A link's log comes from passive receivers. Three bases are more often measured in turn.
    is_passive = set(settings.values()) == {4} and all(
        len(set(axes)) <= _MOST_PASSIVE_BASES for axes in zip(*settings, strict=True)
    )
    cells = [
        (own, signs if is_passive else None) for own, signs in zip(projections, minus, strict=True)
    ]
    roles = {column: f"counts of {key.upper()}" for key, column in family.items()}
    body = body.keeping(lambda line: not body.is_note(line, list(roles), labels.is_number))
    body = _without_other_rows(body, min(roles), choices)
    reading = several_counts_a_line(body, choices, roles, list(roles), [cells] * len(body.lines))
    return replace(reading, passive=is_passive)


def _without_other_rows(body: Body, first: int, choices: Choices) -> Body:
    """Return the table without the rows whose labels, before column `first`, speak of no counts."""

    def label(line: Line) -> str:
        return " ".join(line.cells[:first])

    if choices.time is None and any(vocabulary.names_times(label(line)) for line in body.lines):
        raise body.error(vocabulary.TIMES_CURE)
    return body.keeping(lambda line: not vocabulary.names_no_counts(label(line)))
