"""Instruments' protocols, whose lines name each value: `X = 0 deg, Y = 22.5 deg  rate: 606`."""

import re
from collections import Counter
from itertools import islice

from framefree_shared.formats.tables.grids import Grid, check_length, numbered_grid

_UNITS = r"deg(?:rees)?|°|rad|[mμu]?s|sec|k?hz|k?cps|1?/s"
_FIELD = re.compile(
    rf"""(?<![^\s,;|"])([^\W\d_][^=:,;|\t"]{{0,30}}?) *[=:][\s"]*"""
    rf"([-+]?\d+,\d+|[^\s,;|\t\"°]+)(?:[\s,;|\"]*({_UNITS})(?![\w]|\s*[=:]))?",
    re.IGNORECASE,
)
_COUNT = re.compile(
    r"\b([HVDARL]{2,3}) *[:=] *(\d+)(?: *(?:counts|coincidences))?"
    r"(?: in (\d+(?:\.\d+)? ?(?:ms|s|min)))?(?:[,;]? +|[,;]?$)",
    re.IGNORECASE,
)
_PRINTED = re.compile(
    r"(?:[^{,;|\t]* )?([XYZ]{2,6})[:= ]+(?:Counter\()?(\{[^{}]*\})\)?", re.IGNORECASE
)
_SAMPLE_LINES, _LONGEST_LINE, _FEWEST_LINES = 300, 1000, 4


def protocol_grid(text: str, place: str) -> Grid | None:
    """Return the grid of a text whose lines name the same values, or None if it is another kind."""
    sample = islice(filter(str.strip, text[:100_000].splitlines()), _SAMPLE_LINES)
    kinds = Counter(tuple(_names(line)) for line in sample)
    names = max(kinds, key=lambda own: kinds[own] * (len(own) > 1), default=())
    if len(names) < 2 or kinds[names] < _FEWEST_LINES or "{" in text[:100_000]:
        return None
    check_length(text, place)
    lines, rows = text.splitlines(), list[tuple[int, list[str]]]()
    usual = _FIELD.findall(next(line for line in lines if tuple(_names(line)) == names))
    header = [f"{name.strip()} ({unit})" if unit else name.strip() for name, _, unit in usual]
    for number, line in enumerate(lines, start=1):
        fields = _FIELD.findall(line[:_LONGEST_LINE])
        own = tuple(name.strip().lower() for name, *_ in fields)
        if own[:1] != names[:1] or line.lstrip()[0] in "#%":
            rows.append((number, [f"# {line}"] if line.strip(" \t,;|") else []))
            continue
        rows += [(number - 1, header)] if header else []
        cells = [
            v if u == of[2] else f"{v} {u}" for (_, v, u), of in zip(fields, usual, strict=False)
        ]
        # A line that names other values must not pass as if it were in order.
        rows.append((number, cells if own == names else cells[:1]))
        header = []
    return numbered_grid(rows, place)


def labelled_grid(text: str, place: str) -> Grid | None:
    """Return the grid of lines such as `HH: 480  HV: 9` or `Counts for XX: {…}`, or None."""
    sample = islice(filter(str.strip, text[:100_000].splitlines()), _SAMPLE_LINES)
    if 2 * sum(found := [bool(_labelled(line)) for line in sample]) <= len(found):
        return None
    check_length(text, place)
    rows = list[tuple[int, list[str]]]()
    for number, line in enumerate(text.splitlines(), start=1):
        # Any other line is kept, so that a damaged one is reported and does not vanish.
        rows += [(number, cells) for cells in _labelled(line) or [[line]]]
    start = next(n for n, (_, cells) in enumerate(rows) if len(cells) > 1)
    header = ["label", "counts", "seconds"][: max(len(cells) for _, cells in rows)]
    return numbered_grid([*rows[:start], (rows[start][0] - 1, header), *rows[start:]], place)


def _labelled(line: str) -> list[list[str]]:
    if len(line := line.strip()) > _LONGEST_LINE:
        return []
    if printed := _PRINTED.fullmatch(line):
        return [list(printed.groups())]
    return [] if _COUNT.sub("", line) else [list(filter(None, own)) for own in _COUNT.findall(line)]


def _names(line: str) -> list[str]:
    return [name.strip().lower() for name, *_ in _FIELD.findall(line[:_LONGEST_LINE])]
