"""When a mount's move counts as done. The Elliptec and APT drivers share this rule."""

from typing import Annotated

from pydantic import Field

from framefree_shared.bench.drivers.serial_ports import angle_between_deg

MaxMissDeg = Annotated[float, Field(ge=0.005, le=1)]

_ON_TARGET_DEG = 0.05


def is_settled(reading_deg: float, goal_deg: float, max_miss_deg: float, is_last_try: bool) -> bool:
    """Return whether a mount that rests at `reading_deg` needs no further move.

    A second move usually mends a small miss, so the whole of `max_miss_deg` is granted only last.
    """
    allowed_deg = max_miss_deg if is_last_try else min(max_miss_deg, _ON_TARGET_DEG)
    return angle_between_deg(reading_deg, goal_deg) <= allowed_deg
