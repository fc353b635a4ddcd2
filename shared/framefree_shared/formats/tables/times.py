"""Finds the column that holds the counting times.

Overlooking one can imitate correlation, so in any doubt it asks the user.
"""

import re
from bisect import bisect
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime

from framefree_shared.errors import InputError
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.columns import has_other_use, is_rate, listed, named
from framefree_shared.formats.tables.grids import Grid
from framefree_shared.formats.tables.numbers import SECONDS, looks_numeric, real_column
from framefree_shared.formats.tables.vocabulary import TIME_WITH_UNIT

_CLEAR = re.compile(
    r"integrat|duration|exposure|dwell|(?:meas|count|live|int|acq|gate)[a-z]*_?time"
    r"|^t_?(?:meas|int|acq)|^(?:(?:time|t)(?:_(?:s|ms|sec|seconds|min))?|seconds|secs?)$"
)
_VAGUE = re.compile(
    r"time|zeit|dauer|temps|tiempo|elapsed|interval|^t_|^(?:dt|tau|gate|exp|acq|acquisition)$"
    r"|_(?:s|ms|sec|seconds)$"
)
_OTHER = re.compile(r"stamp|date|dead|coinc|_[np]s$")
_REPEATS = re.compile(r"repeat|repetition|pulses|shots|cycles|(?:^|_)(?:reps|gates|frames)$")
_ENDS = re.compile(r"(?:^|_)(?:start|stop|end)(?:_|$)")
_DATE = re.compile(r"(\d{4})\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d)\D?(\d\d(?:\.\d+)?)Z?")
_NOTED = re.compile(
    r"(?:gate|integration|exposure|duration|(?:meas|count|acq)\w* time)[a-z _]*(?:[(\[](\w+)[)\]])?"
    r"[\s:=,;|]*(\d+(?:[.,]\d+)?)[\s,;|]*([a-zμ]+)?",
)
_SHORTLY_NOTED = re.compile(r"^\W*(?:t|time|\w*zeit)()[\s:=]+(\d+(?:[.,]\d+)?) ?([a-zμ]+)\W*$")
_NAMED_UNIT = re.compile(r"(?:^|_)(s|secs?|seconds|ms|min)$")


def time_like(body: Body, column: int) -> bool:
    """Return whether the column's name suggests a counting time, or its start or end."""
    key = body.key(column)
    is_named = _CLEAR.search(key) or _VAGUE.search(key) or _ENDS.search(key)
    return bool(is_named) and not _OTHER.search(key) and not is_rate(body, column)


def is_time_name(name: str) -> bool:
    """Return whether a key or a column's name suggests counting times, or numbers of repeats."""
    key = re.sub(r"[\W_]+", "_", name.lower()).strip("_")
    is_named = _CLEAR.search(key) or _VAGUE.search(key) or _REPEATS.search(key)
    return bool(is_named) and not _OTHER.search(key)


def time_column(body: Body, free: list[int], choices: Choices) -> tuple[int, list[float]] | None:
    """Return the column of counting times with its values, or None if there is none.

    Raise InputError if it is unclear which column that is.
    """
    if choices.time is not None:
        if choices.time.lower() == "none":
            return None
        column = named(body, choices.time, "time", free)
        return column, _times(body, column)
    # One number is enough: a column that gives only the unusual times must not be overlooked.
    found = [
        c for c in free if time_like(body, c) and any(_timed(line.cell(c)) for line in body.lines)
    ]
    found = [c for c in found if not _ENDS.search(body.key(c))]
    # A clear name wins: t_meas is the counting time, t_spent merely a time.
    clear = [c for c in found if _CLEAR.search(body.key(c))]
    _check_units(body, free, has_times=bool(found))
    if not found:
        _check_ends(body, free)
        return None
    try:
        first, *others = [_times(body, column) for column in clear or found]
    except InputError as error:
        raise InputError(
            f"{error} If that column is no counting time, say `time='none'`."
        ) from error
    varies = any(len(set(times)) > 1 for times in (first, *others))
    if varies and (_is_clock(first) or not clear or any(times != first for times in others)):
        raise body.error(
            f"it is unclear whether {listed(body, clear or found)} is the time for which each row "
            "was counted. Name the column that is with `time=COLUMN`, or say `time='none'`."
        )
    return (clear or found)[0], first


def seconds_of(body: Body, timed: tuple[int, list[float]] | None) -> list[float] | None:
    """Return each line's counting time in seconds, if a column or a title gives it with a unit."""
    if timed:
        column, times = timed
        if not body.lines[0].cell(column)[-1].isdigit():  # the cells have their own unit
            return times
        named = _NAMED_UNIT.search(body.key(column)) or _NAMED_UNIT.search(
            body.unit(column).strip("[]()")
        )
        return [SECONDS[named[1].replace("secs", "s")] * time for time in times] if named else None
    noted = {
        float(value.replace(",", ".")) * SECONDS.get(before or after, 0)
        for before, value, after in _NOTED.findall(body.notes.lower())
    } - {0}
    return [min(noted)] * len(body.lines) if len(noted) == 1 else None


def noted_times(grid: Grid) -> list[tuple[int, float]]:
    """Return the number of each line that states a counting time, and that time in seconds."""
    texts = ((n.number, " ".join(n.cells[:6])[:200].lower()) for n in grid.lines)
    return [
        (number, float(found[2].replace(",", ".")) * SECONDS[unit])
        for number, text in texts
        if (found := _NOTED.search(text) or _SHORTLY_NOTED.search(text))
        and (unit := found[1] or found[3]) in SECONDS
    ]


def with_noted_times(body: Body, choices: Choices) -> Body:
    """Return the table with a column of seconds, if notes among its rows change the time."""
    noted = dict(noted_times(body.grid))
    lines = [line for line in body.lines if line.number not in noted]
    if (
        choices.time is not None
        or not lines
        or any(time_like(body, c) for c in range(len(body.names)))
    ):
        return body
    among = [number for number in noted if lines[0].number < number < lines[-1].number]
    if not among or (len(set(noted.values())) == 1 and min(noted) < lines[0].number):
        return body
    if min(noted) > lines[0].number:
        raise body.error(
            f"line {among[0]} gives a counting time, but the first rows have none above them. Add "
            "a column named seconds, or say `time='none'` if all times are equal."
        )
    numbers, width = sorted(noted), len(body.names)
    timed = [
        replace(
            line,
            cells=[
                *map(line.cell, range(width)),
                f"{noted[numbers[bisect(numbers, line.number) - 1]]:f} s",
            ],
        )
        for line in lines
    ]
    return replace(body, names=[*body.names, "duration, as noted"], lines=timed)


def _check_units(body: Body, free: list[int], has_times: bool) -> None:
    """Raise InputError if an unused column has the times' differing units, or times of its own."""
    for column in free:
        cells = {line.cell(column).lower() for line in body.lines}
        if has_times and len(cells & set(SECONDS)) > 1:
            raise body.error(
                f"the times have different units, in {listed(body, [column])}. Give all in seconds."
            )
        times = {found[0] if (found := TIME_WITH_UNIT.search(cell[:200])) else "" for cell in cells}
        if not has_times and len(times) > 1:
            raise body.error(
                f"the column {listed(body, [column])} seems to give some rows' counting times. "
                "Add a column named seconds, or say `time='none'` if all times are equal."
            )


def _spans(body: Body, free: list[int]) -> tuple[list[int], list[float]]:
    """Return the columns that mark when each row began and ended, and any times between them."""
    marks = [
        c
        for c in free
        if _ENDS.search(body.key(c)) and any(map(str.isdigit, body.lines[0].cell(c)))
    ]
    with suppress(InputError, ValueError):
        starts, stops = (_instants(body, column) for column in marks)
        return marks, [abs(stop - start) for start, stop in zip(starts, stops, strict=True)]
    return marks, []


def _instants(body: Body, column: int) -> list[float]:
    dates = [_DATE.fullmatch(line.cell(column)) for line in body.lines]
    if not all(dates):
        return _times(body, column)
    return [
        datetime(*map(int, own.groups()[:5]), tzinfo=UTC).timestamp() + float(own[6])  # type: ignore[misc,arg-type]
        for own in filter(None, dates)
    ]


def _check_ends(body: Body, free: list[int]) -> None:
    """Raise InputError if columns of starts and stops leave open whether all times are equal."""
    marks, spans = _spans(body, free)
    # Clocks round to a second. `possible_times` covers a difference as small as that.
    are_equal = spans and min(spans) > 0 and max(spans) - min(spans) <= min(1.0, min(spans) / 2)
    if len(marks) > 1 and not are_equal:
        raise body.error(
            f"{listed(body, marks)} may mark when each row was counted. Add a column named "
            "seconds with the difference, or say `time='none'` if all are equal."
        )


def possible_times(
    body: Body, free: list[int], known: list[float] | None, are_detectors: bool
) -> dict[str, list[float]]:
    """Return, by title, the unused columns that may say how long each row was counted.

    `known` holds the times from the table's own column, if it has one. Equal ones may be those of
    a single gate or repeat, so they do not clear the other columns. Outcomes that
    `are_detectors` are usually counted at once, so there only a column of repeats is suspected.
    """
    if are_detectors:
        free = [column for column in free if _REPEATS.search(body.key(column))]
    found, (marks, spans) = {}, _spans(body, free)
    if known is None and spans and max(spans) > 1.001 * min(spans) > 0:
        found[" minus ".join(map(body.title, reversed(marks)))] = spans
    for column in body.columns_where(looks_numeric):
        if column in free and column not in marks and not has_other_use(body, column):
            with suppress(InputError):
                times = _times(body, column)
                if 1e-9 < min(times) < max(times) and _may_scale(body, column, times, known):
                    found[body.title(column)] = times
    return dict(list(found.items())[:4])


def _may_scale(body: Body, column: int, values: list[float], known: list[float] | None) -> bool:
    """Return whether a column's name or values suggest that the counts grow with it."""
    key, spreads = body.key(column), max(values) > 1.02 * min(values)
    if _REPEATS.search(key):
        return spreads
    if known is None:  # whatever its name, a duration has a few values, often repeated
        return len(set(values)) <= len(values) / 3 and max(values) < 1e9
    is_rival = time_like(body, column) and not _ENDS.search(key) and not _is_clock(values)
    return is_rival and spreads and len(set(known)) == 1


def _is_clock(times: list[float]) -> bool:
    """Return whether a column only ever grows, which a clock does and a duration seldom."""
    return len(set(times)) > 2 and times == sorted(times)


def _timed(cell: str) -> bool:
    return looks_numeric(cell) or bool(re.fullmatch(r"\d+:\d\d", cell))


def _times(body: Body, column: int) -> list[float]:
    return real_column(body.grid, body.lines, column, "counting time", SECONDS)
