"""Finds the column that holds the counts. In doubt, it asks the user to name it."""

import re
from collections.abc import Collection, Iterable

from framefree_shared.errors import printable, quoted
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.numbers import looks_numeric

_SURE = re.compile(r"coinc|koinz|^(?:raw_|net_|pair_)?(?:counts?|n|cc|cnt|cts)(?:_?\d|_raw|_net)?$")
_NEVER = re.compile(
    r"accid|^$|^unnamed|(?:^|_)(?:err|error|std|sigma|acc|index|row|id|window_[np]s)(?:_|$)"
)
_LOCAL = re.compile(r"singl|signal|idler|dark|background|(?:^|_)(?:alice|bob|a|b)(?:_|$)")
_BOTH = re.compile(r"(?:^|_)a_(?:\w*_)?b(?:_|$)|alice.*bob|signal.*idler")
_RATE = re.compile(
    r"(?<![a-z])(?:rates?|k?hz|k?cps|s\^?-1)(?![a-z])|(?:/ ?|per[ _])(?:s|sec|second|min)\b"
)
_TURNED = re.compile(r"⊥|perp|\+ ?90")
_WHOLE = re.compile(r"\d[\d,' ]*(?:\.0+)?")
_PROCESSED = re.compile(r"correct|(?:^|_)corr(?:_|$)|subtract|normali|(?:^|_)net(?:_|$)")


def count_column(body: Body, free: list[int], choices: Choices) -> int:
    """Return which of the `free` columns holds the counts. Raise InputError if that is unclear."""
    wanted = choices.counts
    return _guess(body, free) if wanted is None else named(body, wanted, "counts", free)


def count_like(body: Body, columns: Iterable[int]) -> list[int]:
    """Return those of the columns that could hold counts: whole numbers that vary."""

    def varies(column: int) -> bool:
        cells = [cell for line in body.lines[:500] if (cell := line.cell(column))]
        whole = [cell for cell in cells if _WHOLE.fullmatch(cell)]
        return 2 * len(whole) > len(cells) and 3 * len(set(whole)) > len(whole) > 0

    return [c for c in columns if varies(c) and not has_other_use(body, c) and not is_rate(body, c)]


def outcomes_advice(body: Body, columns: list[int], parties: int) -> str:
    """Return the message for a table whose rows each have a setting and these counts."""

    def minus(column: int) -> list[bool]:
        return [bool(_TURNED.search(half)) for half in body.names[column].split(",")]

    in_order = sorted(columns, key=minus)
    value = option_value(body, in_order) if len(columns) == 2**parties else "C1,C2,C3,C4"
    return (
        f"each row has one setting, and counts in {listed(body, columns[:12], 'and')}. Say which "
        f"hold the outcomes, in the order ++, +-, -+, --, as in `outcomes='{value}'`."
    )


def count_warnings(body: Body, column: int) -> list[str]:
    """Return a warning if the column's name suggests that its counts are not raw."""
    if not is_processed(body, column):
        return []
    return [
        f"The column {quoted(body.title(column))} seems to hold processed counts. The promise of "
        "alpha needs raw ones: subtracting accidentals manufactures correlation."
    ]


def is_rate(body: Body, column: int) -> bool:
    return bool(_RATE.search(f"{body.names[column]} {body.unit(column)}".lower()))


def has_rate_unit(body: Body, column: int) -> bool:
    """Return whether a column of rates says that they are for each second."""
    text = f"{body.names[column]} {body.unit(column)}".lower()
    return bool(_RATE.search(re.sub("rates?", "", text))) and not re.search("khz|kcps|min", text)


def is_processed(body: Body, column: int) -> bool:
    return bool(_PROCESSED.search(body.key(column)))


def has_other_use(body: Body, column: int) -> bool:
    """Return whether the column holds singles, errors, row numbers or the like."""
    key = body.key(column)
    if _NEVER.search(key) and body.has_header:
        return True
    cells = [line.cell(column) for line in body.lines]
    is_index = len(cells) > 3 and any(
        cells == [str(first + n) for n in range(len(cells))] for first in (0, 1)
    )
    return is_index or bool(_LOCAL.search(key) and not (_SURE.search(key) or _BOTH.search(key)))


def _guess(body: Body, free: list[int]) -> int:
    numeric = [c for c in body.columns_where(looks_numeric) if c in free]
    plausible = [c for c in free if not has_other_use(body, c)]
    sure = [c for c in plausible if _SURE.search(body.key(c))]
    raw = [c for c in sure if not is_rate(body, c)]
    candidates = raw or sure or [c for c in numeric if c in plausible]
    candidates = [c for c in candidates if not is_processed(body, c)] or candidates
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
    if not found and name:
        above = [c for c in free if body.group(c).lower() == name.lower()]
        found = [c for c in above if _SURE.search(body.key(c))] or count_like(body, above)
    found = found or [c for c in columns if name in (str(c + 1), f"column {c + 1}")]
    if len(found) == 1 and found[0] in free:
        return found[0]
    cause = "names a column that has another use" if len(found) == 1 else "names no single column"
    raise body.error(
        f"`{option}` {quoted(wanted)} {cause}. Use {listed(body, free) or 'another file'}; "
        "a column's number, from 1, works too."
    )


def named_list(body: Body, wanted: str, option: str) -> list[int]:
    """Return the columns that the user gave between commas. Their names may hold commas too."""
    parts, columns = wanted.split(","), list[int]()
    known = {name.lower() for name in body.names}
    while parts:
        ends = range(min(len(parts), 8), 0, -1)
        end = next((n for n in ends if ",".join(parts[:n]).strip().lower() in known), 1)
        free = [c for c in range(len(body.names)) if c not in columns]
        columns.append(named(body, ",".join(parts[:end]), option, free))
        parts = parts[end:]
    return columns


def option_value(body: Body, columns: list[int]) -> str:
    """Return these columns as an option takes them: by name where that is safe, else by number."""
    names = [body.names[column] for column in columns]
    are_safe = all(
        name and body.names.count(name) == 1 and re.fullmatch(r"[^'`]{1,40}", name)
        for name in names
    )
    return printable(",".join(names if are_safe else (str(column + 1) for column in columns)))


def listed(body: Body, columns: Collection[int], word: str = "or") -> str:
    """Return the columns' titles for a message, as in "a, b or c"."""
    *most, last = [printable(body.title(column), 40) for column in columns] or [""]
    return f"{', '.join(most)} {word} {last}" if most else last
