"""Puts a driver through all that a run asks of it. It really moves the device."""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from framefree_shared.bench.drivers import Kind
from framefree_shared.bench.drivers.ports import angle_between_deg
from framefree_shared.bench.optics import MOST_MISS_DEG
from framefree_shared.bench.tag_stream import check_tags
from framefree_shared.errors import DeviceError
from framefree_shared.timing.clicks import PS_PER_S

_LISTEN_S = 2.0
_SLOWEST_READ_S = 0.5


def trials(kind: Kind, driver: Any) -> Iterator[tuple[str, Callable[[], object]]]:
    """Each request in words, and an action that raises if the driver gets it wrong."""
    if kind == "mount":
        for angle_deg in (22.5, 22.5, 359.9, 180.0, 0.0):
            yield f"turn to {angle_deg}°", partial(_turn, driver, angle_deg)
    elif kind == "filter":
        for inside in (True, True, False):
            yield f"move {'in' if inside else 'out'}", partial(driver.place, inside)
    else:
        for when in ("", " again"):
            yield f"give tags in order, in picoseconds and in time{when}", partial(_listen, driver)
    yield "close", driver.close
    yield "close again", driver.close


def _turn(mount: Any, angle_deg: float) -> None:
    reached = mount.move_to(angle_deg)
    if (
        not isinstance(reached, int | float)
        or not angle_between_deg(reached, angle_deg) <= MOST_MISS_DEG
    ):
        raise DeviceError(
            f"move_to gave {reached!r}, not a reading within {MOST_MISS_DEG}° of that"
        )


def _listen(tagger: Any) -> None:
    if not isinstance(tagger.tick_ps, int) or tagger.tick_ps < 1:
        raise DeviceError("tick_ps is not a positive integer")
    tagger.start()
    try:
        up_to_ps, marks, end_s = 0, [], time.monotonic() + _LISTEN_S
        while (asked_s := time.monotonic()) < end_s:
            tags = tagger.read()
            if time.monotonic() - asked_s > _SLOWEST_READ_S:
                raise DeviceError("read waits for more tags, but must return what there is")
            check_tags(tags, up_to_ps)
            marks += [(asked_s, tags.up_to_ps)] * int(tags.up_to_ps > up_to_ps)
            up_to_ps = tags.up_to_ps
            time.sleep(0.01)
    finally:
        tagger.stop()
    if len(marks) < 3:
        raise DeviceError("up_to_ps does not advance, but must do so even in the dark")
    (first_s, first_ps), (last_s, last_ps) = marks[1], marks[-1]
    if not 0.5 < (pace := (last_ps - first_ps) / PS_PER_S / (last_s - first_s)) < 2:
        raise DeviceError(
            f"its clock gains {pace:.3g} s each second, so its unit is not picoseconds"
        )
