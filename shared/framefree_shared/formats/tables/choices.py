"""The user's choices for reading a table. The command line imports it, so it must stay light."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Literal

from framefree_shared.errors import InputError, quoted


@dataclass(frozen=True)
class Choices:
    """What the user has said about a table: columns by name or by number from 1."""

    counts: str | None = None
    time: str | None = None  # "none" if no column is a counting time
    sheet: str | None = None
    outcomes: str | None = None  # several columns, between commas
    angles: str | None = None  # likewise
    missing: Literal["zero"] | None = None
    bit_order: Literal["first", "last"] | None = None
    totals: Literal["none"] | None = None  # "none" if no count is a running total

    def __post_init__(self) -> None:
        if self.missing not in (None, "zero"):
            raise InputError(f"`missing` is {quoted(str(self.missing))}, but can only be zero.")
        if self.bit_order not in (None, "first", "last"):
            raise InputError(f"`bit_order` is {quoted(str(self.bit_order))}. Give first or last.")
        if self.totals not in (None, "none"):
            raise InputError(f"`totals` is {quoted(str(self.totals))}, but can only be none.")
        if self.outcomes is not None and self.counts is not None:
            raise InputError("`outcomes` names all columns of counts. Leave out `counts`.")

    @property
    def of_columns(self) -> list[str]:
        """The options that name columns, among those that are given."""
        names = ("counts", "time", "outcomes", "angles")
        return [name for name in names if getattr(self, name) is not None]


def choices_of(options: Mapping[str, Any]) -> Choices:
    """Return the choices among a function's or a command's options. Lists become one text."""

    def text(value: Any) -> Any:
        parts = value if isinstance(value, list | tuple) else [value]
        return None if value is None else ",".join(map(str, parts))

    return Choices(**{each.name: text(options[each.name]) for each in fields(Choices)})
