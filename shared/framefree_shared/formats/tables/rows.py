"""The form to which every layout is reduced: one row for each projection."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import NamedTuple, Self

from framefree_shared.errors import InputError, quoted
from framefree_shared.evidence.counts import outcome_names
from framefree_shared.formats.tables.labels import outcome_letters, outcome_reader
from framefree_shared.limits import MAX_COUNT, MAX_PARTIES
from framefree_shared.quantum.axes import Setting, opposite


class Click(NamedTuple):
    """What one count measured."""

    directions: Setting  # the Bloch direction that clicked, at each party
    outcome: str = ""  # such as +-, if each outcome has a detector of its own

    @classmethod
    def at(cls, axes: Setting, outcome: str) -> Self:
        """Return the click of an outcome, at the setting with these + directions."""
        pairs = zip(axes, outcome, strict=True)
        return cls(tuple(opposite(axis) if sign == "-" else axis for axis, sign in pairs), outcome)

    @property
    def axes(self) -> Setting:
        """The + directions of the outcome's setting."""
        return self.at(*self).directions


def clicks_of(axes: Setting) -> Iterator[Click]:
    """Yield the click of each outcome of a setting, in the order ++, +-, -+, --."""
    return (Click.at(axes, "".join(signs)) for signs in product("+-", repeat=len(axes)))


@dataclass(frozen=True, slots=True)
class Row:
    """The count of one projection, with its place in the file."""

    place: str
    click: Click
    count: float
    exposure: float | None = None  # the counting time, times any declared brightness or efficiency

    def __post_init__(self) -> None:
        if not 2 <= (parties := len(self.click.directions)) <= MAX_PARTIES:
            raise InputError(
                f"{self.place}: the row is for {parties} {'party' if parties == 1 else 'parties'}. "
                f"Give it 2 to {MAX_PARTIES}, as in HV, and fill in any merged cells."
            )
        if self.count < 0:
            raise InputError(
                f"{self.place}: the count {self.count:g} is negative. Give raw counts: "
                "subtracting accidentals manufactures correlation."
            )
        if self.count > MAX_COUNT:
            raise InputError(
                f"{self.place}: the count {self.count:g} is over the limit of {MAX_COUNT:g}. "
                "Check that this is the column of counts."
            )
        if self.exposure is not None and not 1e-30 < self.exposure < 1e30:
            raise InputError(
                f"{self.place}: the counting time is {self.exposure:g}. Give a positive time, "
                "or remove the row."
            )

    def with_reversed_outcome(self) -> Self:
        return replace(self, click=Click.at(self.click.axes, self.click.outcome[::-1]))


@dataclass(frozen=True)
class Reading:
    """The rows of a table, and how its columns were understood."""

    rows: list[Row]
    columns: dict[str, str]  # what each column was taken for
    warnings: list[str] = field(default_factory=list)
    simultaneous: bool = False  # whether a setting's outcomes were all counted at once
    passive: bool = False  # whether each basis has detectors of its own
    possible_times: dict[str, list[float]] = field(default_factory=dict)  # of ignored columns
    has_only_correlations: bool = False  # whether the single outcomes' counts are inferred

    @property
    def parties(self) -> int:
        return len(self.rows[0].click.directions)


def rows_by_outcome(
    settings: Sequence[tuple[str, Setting, Sequence[tuple[str, float]]]],
) -> list[Row]:
    """Return the rows for each setting's place, + axes, and outcomes with their counts.

    Libraries leave out the bit strings that never occurred. So those count as zero if all settings
    add up to one number of shots, which shows that no count is missing.
    """
    cells = {key for *_, items in settings for key, _ in items}
    totals = {sum(count for _, count in items) for *_, items in settings}
    is_sparse = len(settings) > 1 == len(totals) and not any(map(outcome_letters, cells))
    readers = {n: outcome_reader(cells, n) for n in {len(axes) for _, axes, _ in settings}}
    rows = []
    for place, axes, items in settings:
        names = outcome_names(len(axes)) if len(axes) <= MAX_PARTIES else []
        counts = dict.fromkeys(names if is_sparse else (), 0.0)
        for key, count in items:
            if (signs := readers[len(axes)](key)) is None or signs not in names:
                raise InputError(
                    f"{place}: {quoted(key)} is no outcome. Use {', '.join(names)}, or bits."
                )
            counts[signs] = counts.get(signs, 0) + count
        rows += [Row(place, Click.at(axes, signs), count) for signs, count in counts.items()]
    if not rows or len(readers) > 1:
        raise InputError(
            f"{settings[0][0]}: give each setting its counts, and a letter for every party."
        )
    return rows
