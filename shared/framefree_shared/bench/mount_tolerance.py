"""How near to its target a rotation mount has to stand."""

from typing import Annotated

from pydantic import Field

MaxMissDeg = Annotated[float, Field(ge=0.005, le=1)]

# Behind a half-wave plate this already tilts the axis by 0.4°.
MOST_MISS_DEG = 0.1
_ON_TARGET_DEG = 0.05


def max_miss_deg(mount: object) -> float:
    """Return how far from its target a mount may stand. Its driver may declare more than usual."""
    return max(MOST_MISS_DEG, float(getattr(mount, "max_miss_deg", MOST_MISS_DEG)))


def is_within(reading_deg: float, goal_deg: float, allowed_deg: float) -> bool:
    """Return whether a reading is this near to its goal, by the shorter way round. NaN is not."""
    return abs((reading_deg - goal_deg + 180) % 360 - 180) <= allowed_deg


def is_settled(reading_deg: float, goal_deg: float, max_miss_deg: float, is_last_try: bool) -> bool:
    """Return whether a mount that rests at `reading_deg` needs no further move.

    A second move usually mends a small miss, so the whole of `max_miss_deg` is granted only last.
    """
    allowed_deg = max_miss_deg if is_last_try else min(max_miss_deg, _ON_TARGET_DEG)
    return is_within(reading_deg, goal_deg, allowed_deg)
