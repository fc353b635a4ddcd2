"""What every layout of table boils down to: one row for each projection."""

from dataclasses import dataclass, field

from framefree_shared.errors import InputError
from framefree_shared.limits import MAX_COUNT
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


@dataclass(frozen=True)
class Reading:
    """The rows of a table, and how its columns were understood."""

    rows: list[Row]
    columns: dict[str, str]  # what each column was taken for
    warnings: list[str] = field(default_factory=list)
    simultaneous: bool = False  # whether a setting's outcomes were all counted at once
    passive: bool = False  # whether each basis has detectors of its own
    possible_times: dict[str, list[float]] = field(default_factory=dict)  # of ignored columns
