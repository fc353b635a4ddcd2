"""Finds the column that holds the counts. In doubt, it asks the user to name it."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from framefree_shared.errors import printable, quoted
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.numbers import looks_numeric

_SURE = re.compile(r"coinc|koinz|^(?:raw_|net_|pair_)?(?:counts?|n|cc|cnt|cts)(?:_?\d|_raw|_net)?$")
_NEVER = re.compile(
    r"accid|^$|^unnamed|(?:^|_)(?:err|error|std|sigma|acc|index|row|id|window_[np]s)(?:_|$)"
)
_LOCAL = re.compile(r"singl|signal|idler|dark|background|(?:^|_)(?:alice|bob|a|b)(?:_|$)")
_RATE = re.compile(
    r"(?<![a-z])(?:rates?|k?hz|k?cps|s\^?-1)(?![a-z])|(?:/ ?|per[ _])(?:s|sec|second|min)\b"
)
_PROCESSED = re.compile(r"correct|subtract|normali|(?:^|_)net(?:_|$)")


@dataclass(frozen=True)
class Choices:
    """What the user has said about a table: columns by name or by number from 1."""

    counts: str | None = None
    time: str | None = None  # "none" if no column is a counting time
    sheet: str | None = None


def count_column(body: Body, free: list[int], choices: Choices) -> int:
    """Return which of the `free` columns holds the counts. Raise InputError if that is unclear."""
    wanted = choices.counts
    column = _guess(body, free) if wanted is None else named(body, wanted, "counts", free)
    if is_rate(body, column):
        raise body.error(
            f"the column {quoted(body.title(column))} holds rates, but the evidence depends on how "
            "many pairs were seen. Give the raw counts, in a column named count."
        )
    return column


def count_warnings(body: Body, column: int) -> list[str]:
    """Return a warning if the column's name suggests that its counts are not raw."""
    if not _PROCESSED.search(body.key(column)):
        return []
    return [
        f"The column {quoted(body.title(column))} seems to hold processed counts. The promise of "
        "alpha needs raw ones: subtracting accidentals manufactures correlation."
    ]


def is_rate(body: Body, column: int) -> bool:
    return bool(_RATE.search(f"{body.names[column]} {body.unit(column)}".lower()))


def has_other_use(body: Body, column: int) -> bool:
    """Return whether the column holds singles, errors, row numbers or the like."""
    key = body.key(column)
    if _NEVER.search(key) and body.has_header:
        return True
    cells = [line.cell(column) for line in body.lines]
    is_index = len(cells) > 3 and any(
        cells == [str(first + n) for n in range(len(cells))] for first in (0, 1)
    )
    return is_index or bool(_LOCAL.search(key) and not _SURE.search(key))


def _guess(body: Body, free: list[int]) -> int:
    numeric = [c for c in body.columns_where(looks_numeric) if c in free]
    plausible = [c for c in free if not has_other_use(body, c)]
    sure = [c for c in plausible if _SURE.search(body.key(c))]
    raw = [c for c in sure if not is_rate(body, c)]
    candidates = raw or sure or [c for c in numeric if c in plausible]
    if len(candidates) == 1:
        return candidates[0]
    if shown := sure or numeric:
        raise body.error(
            f"the coincidence counts could be in {listed(body, shown)}. "
            "Name the right column with `counts=COLUMN`."
        )
    raise body.error("no column holds counts. Add one, named count.")


def named(body: Body, wanted: str, option: str, free: Collection[int]) -> int:
    """Return the column that the user gave for `option`, by name or number; or raise InputError."""
    name, columns = wanted.strip(), range(len(body.names))
    found = [c for c in columns if name and body.names[c] == name]
    found = found or [c for c in columns if name and body.names[c].lower() == name.lower()]
    found = found or [c for c in columns if name in (str(c + 1), f"column {c + 1}")]
    if len(found) == 1 and found[0] in free:
        return found[0]
    cause = "names a column that has another use" if len(found) == 1 else "names no single column"
    raise body.error(
        f"`{option}` {quoted(wanted)} {cause}. Use {listed(body, free) or 'another file'}; "
        "a column's number, from 1, works too."
    )


def listed(body: Body, columns: Collection[int]) -> str:
    """Return the columns' titles for a message, as in "a, b or c"."""
    *most, last = [printable(body.title(column), 40) for column in columns] or [""]
    return f"{', '.join(most)} or {last}" if most else last
