"""Thorlabs APT rotators: the K10CR1, and the KDC101 with a PRM1Z8."""

import math
import struct
import time
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated

from pydantic import Field, validate_call

from framefree_shared.bench.drivers.ports import open_port, read_some
from framefree_shared.bench.drivers.settling import MaxMissDeg, is_settled
from framefree_shared.bench.replies import MOST_MISS_DEG
from framefree_shared.errors import DeviceError

_HOST, _UNIT, _HAS_DATA = 0x01, 0x50, 0x80
_IDENTIFY, _ENABLE, _HOME, _MOVE, _STOP, _KEEP_ALIVE = (
    0x0005,
    0x0210,
    0x0443,
    0x0453,
    0x0465,
    0x0492,
)
# Each of these sets parameters, and the next number asks for them.
_SET_SPEED, _SET_HOMING = 0x0413, 0x0440
_BACKWARDS, _REVERSE_SWITCH = 2, 1
_MOVING, _HOMED, _FAULT = 0x10 | 0x20 | 0x40 | 0x80 | 0x200, 0x400, 0x4000


@dataclass(frozen=True)
class _Model:
    counts_per_deg: float
    status_request: int
    speed: int  # 10°/s, in the unit's own terms
    acceleration: int  # 10°/s²
    home_offset_deg: float | None  # None keeps the unit's own


# The K10CR1's values are those that Thorlabs' Kinesis sends it.
_MODELS = {
    "K10CR": _Model(409600 / 3, 0x0480, 73300775, 15020, 4.0),
    "KDC101": _Model(1919.6418578623391, 0x0490, 429417, 147, None),
}
_USUAL_DEG_PER_S = 10.0

_ATTEMPTS = 3
_REPLY_S = 1.0
_STARTING_S = 0.5  # a unit may still say that it is at rest this long after a request


class Rotator:
    """The mount driver for a Thorlabs APT rotator on a serial port.

    On opening it sets the unit's speed and homing parameters, which a K10CR1 loses with its power.
    It then homes the unit, unless that is homed already with the same offset.
    """

    @validate_call
    def __init__(
        self,
        port: str,
        timeout_s: Annotated[float, Field(gt=0, le=600)] = 120.0,
        speed_deg_per_s: Annotated[float, Field(ge=1, le=25)] = _USUAL_DEG_PER_S,
        home_offset_deg: Annotated[float, Field(ge=0, le=360)] | None = None,
        max_miss_deg: MaxMissDeg = MOST_MISS_DEG,
    ) -> None:
        self.max_miss_deg = max_miss_deg
        self._where, self._timeout_s = f"the APT unit on {port}", timeout_s
        self._pending = b""
        self._port = open_port(port, 115200, rts_cts=True)
        try:
            self._model = self._identify()
            self._send(_ENABLE, 1, 1)
            speed = round(self._model.speed * speed_deg_per_s / _USUAL_DEG_PER_S)
            self._set(_SET_SPEED, "<Hiii", 0, self._model.acceleration, speed)
            has_new_zero = self._set_homing(home_offset_deg)
            is_homed = self._status()[1] & _HOMED
            if is_homed and has_new_zero:
                # At its old zero, a unit that has yet to set off would seem to have homed.
                self.move_to(2.0)
            if has_new_zero or not is_homed:
                self._reach(0.0, _HOME)
        except BaseException:
            self._port.close()
            raise

    def move_to(self, angle_deg: float) -> float:
        counts = round(angle_deg * self._model.counts_per_deg)
        return self._reach(angle_deg, _MOVE, struct.pack("<Hi", 1, counts))

    def close(self) -> None:
        with suppress(OSError):
            self._send(_STOP, 1, 2)
        self._port.close()

    def _identify(self) -> _Model:
        name = self._query(_IDENTIFY)[4:12].split(b"\0")[0].decode("ascii", "replace").strip()
        for prefix, model in _MODELS.items():
            if name.startswith(prefix):
                return model
        raise DeviceError(f"{self._where} is a {name!r}, not a K10CR1 or KDC101. Correct the port")

    def _set_homing(self, offset_deg: float | None) -> bool:
        """Set the homing parameters, and return whether that changes where the zero lies."""
        model = self._model
        (former,) = struct.unpack_from("<10xi", self._query(_SET_HOMING + 1, 1))
        offset_deg = model.home_offset_deg if offset_deg is None else offset_deg
        offset: int = former if offset_deg is None else round(offset_deg * model.counts_per_deg)
        self._set(_SET_HOMING, "<HHHii", _BACKWARDS, _REVERSE_SWITCH, model.speed, offset)
        return bool(offset != former)

    def _set(self, request: int, layout: str, *values: int) -> None:
        """Send parameters until the unit gives them back, since it acknowledges none."""
        for attempt in range(_ATTEMPTS):
            self._send(request, data=struct.pack(layout, 1, *values))
            time.sleep(attempt * _STARTING_S / 2)  # it may need a moment to take them in
            _, *kept = struct.unpack_from(layout, self._query(request + 1, 1))
            # A unit may round what it keeps to its own steps.
            if all(math.isclose(a, b, rel_tol=0.01) for a, b in zip(kept, values, strict=True)):
                return
        cure = "Lower speed_deg_per_s" if request == _SET_SPEED else "Check home_offset_deg"
        raise DeviceError(
            f"{self._where} does not keep the parameters of request {request:#06x}. {cure}, or "
            "switch it off and on"
        )

    def _reach(self, angle_deg: float, request: int, data: bytes = b"") -> float:
        """Send a move, wait until the unit rests at `angle_deg`, and return its reading.

        It goes by the status alone, since some models never say that a move is complete.
        """
        for attempt in range(1, _ATTEMPTS + 1):
            self._send(request, 1, data=data)
            started_s = time.monotonic()
            while True:
                reading_deg, flags = self._status()
                waited_s = time.monotonic() - started_s
                self._stop_at_fault(flags, waited_s)
                if not flags & _MOVING:
                    is_near = is_settled(
                        reading_deg, angle_deg, self.max_miss_deg, attempt == _ATTEMPTS
                    )
                    if is_near and flags & _HOMED:
                        return reading_deg
                    if waited_s > _STARTING_S:
                        break
                time.sleep(0.02)
        raise DeviceError(
            f"{self._where} stands at {reading_deg:.2f}° after {_ATTEMPTS} tries. Check that it "
            "can move freely, and that a KDC101's stage is a PRM1Z8"
        )

    def _stop_at_fault(self, flags: int, waited_s: float) -> None:
        if flags & _FAULT:
            trouble = "reports a motion fault. Check that it can move freely"
        elif flags & _MOVING and waited_s > self._timeout_s:
            trouble = (
                f"still moves after {waited_s:.0f} s. Check that it can move freely, or raise "
                "timeout_s"
            )
        else:
            return
        self._send(_STOP, 1, 2)
        raise DeviceError(f"{self._where} {trouble}")

    def _status(self) -> tuple[float, int]:
        self._send(_KEEP_ALIVE)
        status = self._query(self._model.status_request, 1)
        _, counts, flags = struct.unpack_from("<Hi4xI", status)
        return counts / self._model.counts_per_deg, flags

    def _send(self, request: int, first: int = 0, second: int = 0, data: bytes = b"") -> None:
        if data:
            self._port.write(
                struct.pack("<HHBB", request, len(data), _UNIT | _HAS_DATA, _HOST) + data
            )
        else:
            self._port.write(struct.pack("<HBBBB", request, first, second, _UNIT, _HOST))

    def _query(self, request: int, first: int = 0) -> bytes:
        """Send a request, and return the data of its reply, whose number is one higher."""
        for _ in range(_ATTEMPTS):
            self._pending += self._port.read(self._port.in_waiting)
            while self._next_message():
                pass  # whatever came before the request is stale
            self._send(request, first)
            deadline_s = time.monotonic() + _REPLY_S
            while time.monotonic() < deadline_s:
                if (message := self._next_message()) is None:
                    self._pending += read_some(self._port)
                elif message[0] == request + 1 and len(message[1]) >= 14:
                    return message[1]
            self._pending = b""
        raise DeviceError(
            f"{self._where} does not answer request {request:#06x}. Check its power and port"
        )

    def _next_message(self) -> tuple[int, bytes] | None:
        while len(self._pending) >= 6:
            number, length, destination, source = struct.unpack_from("<HHBB", self._pending)
            length = length if destination & _HAS_DATA else 0
            if destination & ~_HAS_DATA > _HOST or source != _UNIT or length > 255:
                self._pending = self._pending[1:]  # there is no sync byte, so look for a header
            elif len(self._pending) < 6 + length:
                return None
            else:
                data, self._pending = self._pending[6 : 6 + length], self._pending[6 + length :]
                return number, data
        return None
