"""Thorlabs APT rotators: the K10CR1, and the KDC101 with a PRM1Z8."""

import struct
import time
from contextlib import suppress
from typing import Annotated

from pydantic import Field, validate_call

from framefree_shared.bench.drivers.ports import angle_between_deg, open_port, read_some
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
_MOVING, _HOMED, _FAULT = 0x10 | 0x20 | 0x40 | 0x80 | 0x200, 0x400, 0x4000

# By the model's name: counts a degree, and the request for its status.
_MODELS = {"K10CR": (409600 / 3, 0x0480), "KDC101": (1919.6418578623391, 0x0490)}

_ATTEMPTS = 3
_ON_TARGET_DEG = 0.05
_REPLY_S = 1.0
_STARTING_S = 0.5  # a unit may still say that it is at rest this long after a request


class Rotator:
    """The mount driver for a Thorlabs APT rotator on a serial port. It homes the unit if needed."""

    @validate_call
    def __init__(self, port: str, timeout_s: Annotated[float, Field(gt=0, le=600)] = 120.0) -> None:
        self._where, self._timeout_s = f"the APT unit on {port}", timeout_s
        self._pending = b""
        self._port = open_port(port, 115200, rts_cts=True)
        try:
            model = self._query(_IDENTIFY)[4:12].split(b"\0")[0].decode("ascii", "replace").strip()
            known = [facts for name, facts in _MODELS.items() if model.startswith(name)]
            if not known:
                raise DeviceError(
                    f"{self._where} is a {model!r}, not a K10CR1 or KDC101. Correct the port"
                )
            ((self._counts_per_deg, self._status_request),) = known
            self._send(_ENABLE, 1, 1)
            if not self._status()[1] & _HOMED:
                self._reach(0.0, _HOME)
        except BaseException:
            self._port.close()
            raise

    def move_to(self, angle_deg: float) -> float:
        return self._reach(
            angle_deg, _MOVE, struct.pack("<Hi", 1, round(angle_deg * self._counts_per_deg))
        )

    def close(self) -> None:
        with suppress(OSError):
            self._send(_STOP, 1, 2)
        self._port.close()

    def _reach(self, angle_deg: float, request: int, data: bytes = b"") -> float:
        """Send a move, wait until the unit rests at `angle_deg`, and return its reading.

        It goes by the status alone, since some models never say that a move is complete.
        """
        for _ in range(_ATTEMPTS):
            self._send(request, 1, data=data)
            started_s = time.monotonic()
            while True:
                reading_deg, flags = self._status()
                waited_s = time.monotonic() - started_s
                is_there = (
                    angle_between_deg(reading_deg, angle_deg) <= _ON_TARGET_DEG and flags & _HOMED
                )
                if flags & _FAULT or waited_s > self._timeout_s:
                    self._send(_STOP, 1, 2)
                    trouble = (
                        "reports a motion fault"
                        if flags & _FAULT
                        else f"still moves after {waited_s:.0f} s"
                    )
                    raise DeviceError(f"{self._where} {trouble}. Check that it can move freely")
                if not flags & _MOVING and is_there:
                    return reading_deg
                if not flags & _MOVING and waited_s > _STARTING_S:
                    break
                time.sleep(0.02)
        raise DeviceError(
            f"{self._where} stands at {reading_deg:.2f}° after {_ATTEMPTS} tries. Check that it "
            "can move freely, and that a KDC101's stage is a PRM1Z8"
        )

    def _status(self) -> tuple[float, int]:
        self._send(_KEEP_ALIVE)
        _, counts, flags = struct.unpack_from("<Hi4xI", self._query(self._status_request, 1))
        return counts / self._counts_per_deg, flags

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
