"""Which column holds the counts, and which the counting time. In doubt, the user says."""

import re
from collections.abc import Collection
from dataclasses import dataclass

from framefree.errors import InputError, printable, quoted
from framefree.files.body import Body
from framefree.files.numbers import SECONDS, looks_numeric, real_column

_COUNTS = re.compile(r"coinc|koinz|count|^(?:n|cc|cnt|cts)$")
_NOT_COUNTS = re.compile(
    r"singl|signal|idler|accid|dark|background|window|^$|^unnamed"
    r"|(?:^|_)(?:err|error|std|sigma|acc|alice|bob|index|row|id|no)(?:_|$)|^counts?_[ab]$"
)
_RATE = re.compile(r"(?:^|_)(?:rates?|k?hz|k?cps|per_s|per_second|counts_s|1_s)(?:_|$)")
_PROCESSED = re.compile(r"correct|subtract|normali|(?:^|_)net(?:_|$)")

_DURATION = re.compile(
    r"integrat|duration|exposure|acquisition|dwell|(?:meas|count|live|int|acq|gate)[a-z]*_?time"
    r"|^t_?(?:meas|int|acq)"
)
_PLAIN_TIME = re.compile(r"^(?:(?:time|t)(?:_(?:s|ms|sec|seconds|min))?|seconds|secs?)$")
_ANY_TIME = re.compile(r"time|zeit|^t_|^dt$|^tau$|_(?:s|ms|sec|seconds)$")
_NOT_TIME = re.compile(r"stamp|date|start|stop|elapsed|dead|window|(?:^|_)end(?:_|$)")


@dataclass(frozen=True)
class Choices:
    """What the user has said about a table: columns by name or by number from 1."""

    counts: str | None = None
    time: str | None = None  # "none" if no column is a counting time
    sheet: str | None = None


def count_column(body: Body, taken: Collection[int], choices: Choices) -> int:
    if choices.counts is not None:
        column = _named(body, choices.counts, "--counts", taken)
    else:
        column = _guess_counts(body, taken, choices)
    if _RATE.search(body.key(column)):
        raise body.error(
            f"the column {quoted(body.title(column))} holds rates, but the evidence depends on how "
            "many pairs were seen. Give the raw counts, in a column named count."
        )
    return column


def count_warnings(body: Body, column: int) -> list[str]:
    if not _PROCESSED.search(body.key(column)):
        return []
    return [
        f"The column {quoted(body.title(column))} seems to hold processed counts. The promise of "
        "alpha needs raw ones: subtracting accidentals manufactures correlation."
    ]


def time_column(
    body: Body, taken: Collection[int], choices: Choices
) -> tuple[int, list[float]] | None:
    if choices.time is not None:
        if choices.time.lower() == "none":
            return None
        column = _named(body, choices.time, "--time", taken)
        return column, _times(body, column)
    free = [c for c in range(len(body.names)) if c not in taken and _is_time(body.key(c))]
    # One number is enough: a column that gives only the unusual times must not be overlooked.
    numeric = [c for c in free if any(looks_numeric(line.cell(c)) for line in body.lines)]
    # The clearest kind of name wins: t_meas is the counting time, t_spent merely a time.
    for names in (_DURATION, _PLAIN_TIME, _ANY_TIME):
        found = [
            c for c in free if names.search(body.key(c)) and (c in numeric or names is _DURATION)
        ]
        if found:
            return _sure_time(body, found, names)
    return None


def _sure_time(body: Body, found: list[int], names: re.Pattern[str]) -> tuple[int, list[float]]:
    try:
        first, *others = [_times(body, column) for column in found]
    except InputError as error:
        raise InputError(f"{error} If that column is no counting time, say --time none.") from error
    # A column that only ever grows is more likely a clock than a duration.
    grows = len(set(first)) > 2 and first == sorted(first)
    unsure = {_DURATION: False, _PLAIN_TIME: grows, _ANY_TIME: len(set(first)) > 1}[names]
    if unsure or any(other != first for other in others):
        raise body.error(
            f"it is unclear whether {_listed(body, found)} is the time for which each row "
            "was counted. Name the column that is with --time COLUMN, or say --time none."
        )
    return found[0], first


def _times(body: Body, column: int) -> list[float]:
    return real_column(body.grid, body.lines, column, "counting time", SECONDS)


def _is_time(key: str) -> bool:
    looks = _DURATION.search(key) or _PLAIN_TIME.search(key) or _ANY_TIME.search(key)
    return bool(looks) and not _NOT_TIME.search(key) and not _RATE.search(key)


def _guess_counts(body: Body, taken: Collection[int], choices: Choices) -> int:
    if choices.time is not None and choices.time.lower() != "none":
        taken = {*taken, _named(body, choices.time, "--time", taken)}
    free = [c for c in range(len(body.names)) if c not in taken and not _is_time(body.key(c))]
    numeric = [c for c in body.columns_where(looks_numeric) if c in free]
    plausible = [c for c in free if not _NOT_COUNTS.search(body.key(c))]
    named = [c for c in plausible if _COUNTS.search(body.key(c))]
    raw = [c for c in named if not _RATE.search(body.key(c))]
    unnamed = [c for c in numeric if c in plausible or not body.has_header]
    candidates = raw or named or unnamed
    if len(candidates) == 1:
        return candidates[0]
    if shown := candidates or numeric:
        raise body.error(
            f"the coincidence counts could be in {_listed(body, shown)}. "
            "Name the right column with --counts COLUMN."
        )
    raise body.error("no column holds counts. Add one, named count.")


def _named(body: Body, wanted: str, option: str, taken: Collection[int]) -> int:
    columns = range(len(body.names))
    found = [c for c in columns if wanted and body.names[c] == wanted.strip()]
    found = found or [
        c for c in columns if wanted and body.names[c].lower() == wanted.strip().lower()
    ]
    found = found or [c for c in columns if wanted in (str(c + 1), f"column {c + 1}")]
    if len(found) == 1 and found[0] not in taken:
        return found[0]
    cause = "names a column that has another use" if len(found) == 1 else "names no single column"
    free = [c for c in columns if c not in taken]
    raise body.error(
        f"{option} {quoted(wanted)} {cause}. Use {_listed(body, free) or 'another file'}; "
        "a column's number, from 1, works too."
    )


def _listed(body: Body, columns: list[int]) -> str:
    *most, last = [printable(body.title(column), 40) for column in columns] or [""]
    return f"{', '.join(most)} or {last}" if most else last
