"""Counts that a program has saved as JSON, or printed as a Python dictionary."""

import ast
import json
import re
from collections.abc import Iterator
from typing import Any

from framefree_shared.errors import InputError, printable, quoted
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.labels import pauli_letters, projection_letters
from framefree_shared.formats.tables.times import is_time_name
from framefree_shared.formats.tables.vocabulary import TIMES_CURE
from framefree_shared.limits import MAX_TABLE_ROWS

_START = re.compile(r"""^[ \t]*(?:\w+ *= *)?(\{\s*['"]|\[\s*[\[{])""", re.MULTILINE)
_NEXT = re.compile(r"\s*(?=[\[{])")
_TITLE_CHARACTERS, _LONGEST_LITERAL, _DEEPEST = 2000, 2**20, 4


def parsed(text: str, place: str) -> Any:
    """Return the value in a text that starts with one, after any title; or else None."""
    if not (start := _START.search(text[:_TITLE_CHARACTERS])):
        return None
    text = text[start.start(1) :]
    if text.count(":") > 10 * MAX_TABLE_ROWS or text.count("[") + text.count("{") > MAX_TABLE_ROWS:
        raise InputError(f"{place}: it has over {MAX_TABLE_ROWS:,} rows. Add up repeated ones.")
    decoder = json.JSONDecoder(object_pairs_hook=lambda pairs: _without_repeats(pairs, place))
    try:
        values, end = [], 0
        while following := _NEXT.match(text, end):  # there may be one on each line
            value, end = decoder.raw_decode(text, following.end())
            values.append(value)
        return values if len(values) > 1 else values[0]
    except (ValueError, RecursionError) as error:
        cause = printable(str(error), 100)
    try:
        literal = text[: max(text.rfind("}"), text.rfind("]")) + 1]
        return ast.literal_eval(literal if len(literal) < _LONGEST_LITERAL else "")
    except (ValueError, SyntaxError, TypeError, RecursionError, MemoryError):
        raise InputError(f"{place}: it is not valid JSON ({cause}). Save it again whole.") from None


def counts_in(value: Any, choices: Choices, place: str) -> Any:
    """Return the part of a nested value that holds the counts. `choices.sheet` may name it."""
    found, wanted = dict(_tables(value, "")), choices.sheet
    if wanted is not None and len(found) > 1:
        found = {
            key: own for key, own in found.items() if wanted in (key, *key.split("."))
        } or found
    if len(found) > 1:
        raise InputError(
            f"{place}: it holds several sets of counts. Choose one with `sheet=NAME`, from "
            f"{printable(', '.join(found), 400)}."
        )
    path, counts = next(iter(found.items()), ("", value))
    # Counting times differ harmlessly between whole settings, but not between projections.
    if path and choices.time is None and _is_by_projection(counts) and _has_times(value, path):
        raise InputError(f"{place}: {TIMES_CURE}")
    return counts


def _is_by_projection(counts: object) -> bool:
    return isinstance(counts, dict) and not any(pauli_letters(str(key)) for key in counts)


def _has_times(value: Any, path: str) -> bool:
    """Return whether a list or dictionary of unequal counting times stands beside this path."""
    for step in path.split("."):
        for key, own in value.items():
            cells = list(own.values()) if isinstance(own, dict) else own
            is_of_times = key != step and is_time_name(str(key)) and isinstance(cells, list)
            if is_of_times and any(cell != cells[0] for cell in cells):
                return True
        if not isinstance(value := value.get(step), dict):
            break
    return False


def _tables(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    if isinstance(value, list) and value and all(isinstance(row, dict | list) for row in value):
        yield path, value
    elif isinstance(value, dict) and path.count(".") < _DEEPEST:
        labelled = {k: v for k, v in value.items() if len(_label(k)) > 1 and _holds_counts(v)}
        are_records = all(isinstance(own, dict) for own in labelled.values())
        if len(labelled) > 1 and are_records and _is_by_projection(labelled):
            # What stands beside a projection's count, such as its time, becomes a column.
            yield path, [{"projection": key, **own} for key, own in labelled.items()]
        elif len(labelled) > 1:
            yield path, {key: _unwrapped(own) for key, own in labelled.items()}
        else:
            for key, own in value.items():
                yield from _tables(own, f"{path}.{key}".lstrip("."))


def _label(key: object) -> str:
    return pauli_letters(str(key)) or projection_letters(str(key)) or ""


def _holds_counts(value: object) -> bool:
    return not isinstance(value, str | None)


def _unwrapped(value: Any) -> Any:
    """Return a setting's counts, which may stand under a key of their own beside its shots."""
    inner = (
        (own for key, own in value.items() if str(key).lower() == "counts")
        if isinstance(value, dict)
        else iter(())
    )
    return next(inner, value)


def _without_repeats(pairs: list[tuple[str, Any]], place: str) -> dict[str, Any]:
    seen: dict[str, Any] = {}
    for key, value in pairs:
        if key in seen:
            raise InputError(f"{place}: the key {quoted(key)} comes twice. Add up its counts.")
        seen[key] = value
    return seen
