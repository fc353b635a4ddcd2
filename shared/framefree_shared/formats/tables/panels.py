"""Tables that stand side by side under one header line: of one state, or of several."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from framefree_shared.errors import InputError
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.columns import count_like, listed, named
from framefree_shared.formats.tables.rows import Reading
from framefree_shared.formats.tables.split import joined


def read_panels(body: Body, choices: Choices, read: Callable[[Body, Choices], Reading]) -> Reading:
    """Return the rows of the table that `counts` points to, or of all if they share no setting."""
    names = [name.lower() for name in body.names]
    first = next((c for c, name in enumerate(names) if name), 0)
    starts = [c for c, name in enumerate(names) if name and name == names[first]]
    panels = [range(a, b) for a, b in zip(starts, [*starts[1:], len(names)], strict=False)]
    headers = [[names[c] for c in panel if names[c]] for panel in panels]
    if len(panels) < 2 or len(headers[0]) < 2 or any(h[:2] != headers[0][:2] for h in headers):
        return read(body, choices)
    if (wanted := choices.counts) is None:
        with suppress(InputError):
            parts = [read(_alone(body, panel), choices) for panel in panels]
            measured = [{row.directions for row in part.rows} for part in parts]
            if sum(map(len, measured)) == len(set().union(*measured)):
                return joined(body.grid, parts, choices)
        columns = [(count_like(body, panel) or panel)[-1] for panel in panels]
        raise body.error(
            f"{len(panels)} tables stand side by side. Choose one with `counts=COLUMN`, from "
            f"{listed(body, columns)}. If they are of one state, put all rows under one header."
        )
    groups = [p for p in panels if wanted.lower() in (body.group(c).lower() for c in p)]
    if len(groups) == 1:
        return read(_alone(body, groups[0]), choices.model_copy(update={"counts": None}))
    column = named(body, wanted, "counts", range(first, len(names)))
    return read(_alone(body, next(own for own in panels if column in own)), choices)


def _alone(body: Body, panel: range) -> Body:
    one = body.without([c for c in range(len(body.names)) if c not in panel])
    return replace(one, lines=[line for line in one.lines if any(line.cells)])
