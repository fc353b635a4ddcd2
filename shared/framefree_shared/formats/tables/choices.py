"""The user's choices for reading a table. The command line imports it, so it must stay light."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, model_validator

from framefree_shared.errors import InputError
from framefree_shared.options import Flag, Options


def _joined(given: object) -> str:
    return ",".join(map(str, given if isinstance(given, list | tuple) else [given]))


# Python callers may give a number, or a list for several columns.
_Text = Annotated[str, BeforeValidator(_joined)] | None
AngleKind = Literal["polariser", "plate", "phase"]


class Choices(Options):
    """What the user has said about a table: columns by name or by number from 1."""

    counts: Annotated[_Text, Flag("COLUMN", "The counts, by name or by number from 1.")] = None
    time: Annotated[_Text, Flag("COLUMN", 'The column of counting times, or "none".')] = None
    sheet: Annotated[_Text, Flag("NAME", "The workbook's sheet, or a JSON file's key.")] = None
    outcomes: Annotated[_Text, Flag("C1,C2,C3,C4", "The columns of ++, +-, -+ and --.")] = None
    angles: Annotated[_Text, Flag("C1,C2", "The columns of angles, in degrees.")] = None
    angle_kind: Annotated[
        AngleKind | None,
        Flag(
            "polariser|plate|phase",
            "Whether the angles are a polariser's, a half-wave plate's, or an "
            "interferometer's phase.",
        ),
    ] = None
    missing: Annotated[
        Literal["zero"] | None,
        Flag("zero", 'With "zero", an outcome with no row never occurred.'),
    ] = None
    bit_order: Annotated[
        Literal["first", "last"] | None,
        Flag("first|last", 'Whether the first party\'s outcome stands "first" or "last".'),
    ] = None
    totals: Annotated[
        Literal["none"] | None, Flag("none", 'With "none", no count is taken for a running total.')
    ] = None

    @model_validator(mode="after")
    def _names_counts_once(self) -> Self:
        if self.outcomes is not None and self.counts is not None:
            raise InputError("`outcomes` names all columns of counts. Leave out `counts`.")
        return self

    @property
    def of_columns(self) -> list[str]:
        """The options that name columns, among those that are given."""
        return [name for name in self.given if name in ("counts", "time", "outcomes", "angles")]
