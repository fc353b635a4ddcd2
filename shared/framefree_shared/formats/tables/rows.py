"""The form to which every layout is reduced: one row for each projection."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from framefree_shared.errors import InputError, quoted
from framefree_shared.evidence.counts import outcome_names
from framefree_shared.formats.tables.labels import click_of, outcome_letters, outcome_reader
from framefree_shared.limits import MAX_COUNT, MAX_PARTIES
from framefree_shared.quantum.axes import Setting


@dataclass(frozen=True, slots=True)
class Row:
    """The count of one projection, with its place in the file."""

    place: str
    directions: Setting  # the Bloch direction that clicked, at each party
    count: float
    exposure: float | None  # the counting time, times any declared brightness or efficiency
    # For each party, whether its − detector clicked. None unless the outcomes are detectors.
    minus_detectors: tuple[bool, ...] | None = None

    def __post_init__(self) -> None:
        if not 2 <= (parties := len(self.directions)) <= MAX_PARTIES:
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

    @property
    def outcome(self) -> str:
        """The signs of the detectors that clicked, such as +-."""
        return "".join("+-"[minus] for minus in self.minus_detectors or ())

    @property
    def axes(self) -> Setting:
        """The + directions of the setting, for a row whose outcomes are detectors."""
        return click_of(self.directions, self.outcome).directions

    def with_reversed_outcome(self) -> "Row":
        """Return the row with its outcome read from the other end."""
        directions, minus = click_of(self.axes, self.outcome[::-1])
        return replace(self, directions=directions, minus_detectors=minus)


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
        for signs, count in counts.items():
            directions, minus = click_of(axes, signs)
            rows.append(Row(place, directions, count, None, minus))
    if not rows or len(readers) > 1:
        raise InputError(
            f"{settings[0][0]}: give each setting its counts, and a letter for every party."
        )
    return rows
