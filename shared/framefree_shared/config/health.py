"""The [check], [align] and [monitor] tables of node.toml."""

from collections.abc import Iterable
from typing import Annotated, Self

from pydantic import BeforeValidator, Field, model_validator

from framefree_shared.limits import MAX_PAIRS_PER_SETTING
from framefree_shared.models import Model, Name, ThreeAngles, Title
from framefree_shared.options import (
    DEFAULT_ALPHA,
    DEFAULT_PAIRS,
    Alpha,
    DetectorRatio,
    ToleranceDeg,
)

DEFAULT_CRITICAL, DEFAULT_ALIGNING_PAIRS = 0.11, 10_000


def _error_rate(given: object) -> object:
    if isinstance(given, int | float) and not 0 < given < 0.25:
        raise ValueError("it should be above 0 and below 25%. In a file, write 0.11 for 11%")
    return given


# From 25% up, light that is not entangled at all would pass.
ErrorRate = Annotated[float, BeforeValidator(_error_rate)]


class AlarmThresholds(Model):
    """The alarm thresholds of one link, and the options of the check that measures it."""

    name: Title | None = None
    warning: ErrorRate = 0.05
    critical: ErrorRate = DEFAULT_CRITICAL
    critical_raw: Annotated[float, Field(gt=0, le=0.5)] | None = None  # even if plates would help
    timeout_s: Annotated[float, Field(ge=2, le=86_400)] = 50.0  # Nagios gives a plugin 60
    pairs: Annotated[int, Field(ge=1, le=MAX_PAIRS_PER_SETTING)] = DEFAULT_PAIRS
    alpha: Alpha = DEFAULT_ALPHA
    tolerance_deg: ToleranceDeg | None = None
    detector_ratio: DetectorRatio | None = None
    dark_hz: Annotated[float, Field(ge=0)] = 2000.0
    bright_hz: Annotated[float, Field(gt=0)] = 500_000.0
    compensator_deg: ThreeAngles | None = None


class CheckConfig(AlarmThresholds):
    """The [check] table: alarm thresholds for all links, and exceptions for single peers."""

    peer: dict[Name, AlarmThresholds] = Field(default_factory=dict)

    def of(self, follower: str) -> AlarmThresholds:
        """Return the alarm thresholds for the link to this follower, with its exceptions."""
        own = self.peer.get(follower, AlarmThresholds()).model_dump(exclude_unset=True)
        return AlarmThresholds.model_validate(self.model_dump(exclude={"peer"}) | own)

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        every: list[AlarmThresholds] = [self, *map(self.of, self.peer)]
        if any(each.warning > each.critical for each in every):
            raise ValueError("warning should not be above critical")
        if any(each.warning > (each.critical_raw or 1) for each in every):
            raise ValueError("warning should not be above critical_raw")
        return self


def _signs(given: object) -> object:
    if isinstance(given, list) and all(sign in (1, -1) for sign in given):
        given = "".join("+" if sign == 1 else "-" for sign in given)
    text = given.replace("−", "-").replace(",", "") if isinstance(given, str) else ""
    if len(text) != 2 or text.strip("+-"):
        raise ValueError("it should be the signs of the zz and the xx correlation, such as +-")
    return text


class AlignConfig(Model):
    """The [align] table: what an alignment aims for, and how many pairs it may disclose."""

    signs: Annotated[str, BeforeValidator(_signs)] | None = None
    max_pairs: Annotated[int, Field(ge=20, le=10**7)] = DEFAULT_ALIGNING_PAIRS  # of one search
    max_share: Annotated[float, Field(ge=0.001, le=1)] = 0.1  # of all pairs, under a monitor

    @property
    def wanted_signs(self) -> tuple[int, int] | None:
        """The signs of the zz and the xx correlation as numbers, or None if they are free."""
        return (int(f"{self.signs[0]}1"), int(f"{self.signs[1]}1")) if self.signs else None


class MonitorConfig(Model):
    """The [monitor] table: how often links are checked, and where results are kept and served."""

    every_s: Annotated[float, Field(ge=0.01, le=7 * 86_400)] = 300.0
    align: bool = False
    keep_days: Annotated[float, Field(ge=1, le=36_500)] = 400.0
    host: Annotated[str, Field(pattern=r"^[A-Za-z0-9.:_-]{1,253}$")] = "127.0.0.1"
    port: Annotated[int, Field(ge=0, le=65535)] = 9642
    history: Annotated[str, Field(pattern=r"^[^\x00]+$")] = "history.sqlite"

    def fresh_s(self, timeouts_s: Iterable[float]) -> float:
        """Return how long a checkup stays fresh, given the time limit of each check in a round.

        This allows for one missed round, and for every check taking its whole time.
        """
        return 2 * self.every_s + sum(timeouts_s)
