"""An emulator of Thorlabs' MPC320, whose three paddles speak the APT protocol."""

import asyncio
import struct
import time
from collections.abc import Sequence

from framefree_source.emulators.apt import AptTerminal
from framefree_source.emulators.terminal import Motor

_COUNTS_PER_DEG, _MOST_COUNTS = 1370 / 170, 1370
_MASKS = (1, 2, 4)
_HANGS_WITHIN_S = 0.1
_FAULTS = ("ignored", "short")


class PaddleUnit(AptTerminal):
    """An emulated MPC320, just switched on: slow, disabled and not homed."""

    def __init__(self, motors: Sequence[Motor]) -> None:
        super().__init__(motors[0])
        self.motors = dict(zip(_MASKS, motors, strict=True))
        self.parameters: tuple[int, ...] = (0, 10, 649, 25, 25, 25)
        self.enabled = self._homed = 0
        self.kept: dict[int, int] = {}  # targets that came while their paddles were disabled
        self._switched_s = -_HANGS_WITHIN_S
        self._turn = asyncio.Lock()  # the paddles move one after another

    def act(self, request: int, parameters: bytes, data: bytes) -> None:
        mask = data[0] if data else parameters[0]
        if request == 0x0005:
            self.reply(0x0006, struct.pack("<i8sH64x3H", 38000001, b"MPC320", 16, 1, 0, 3))
        elif request == 0x0210:
            self.is_dead = time.monotonic() - self._switched_s < _HANGS_WITHIN_S
            self.enabled, self._switched_s = mask, time.monotonic()
            for paddle in [paddle for paddle in self.kept if paddle & mask]:
                self.begin(self._run(paddle, self.kept.pop(paddle)))
        elif request == 0x0530:
            self.parameters = struct.unpack("<6H", data)
        elif request == 0x0531:
            self.reply(0x0532, struct.pack("<6H", *self.parameters))
        elif request == 0x0490 and mask in _MASKS:
            if self.by_chance():  # another paddle's status may come unasked
                self.reply(0x0491, self._status(_MASKS[0]))
            self.reply(0x0491, self._status(mask))
        elif request == 0x0465:
            self.reply(0x0466, b"")
        elif request in (0x0443, 0x0453) and mask in _MASKS:
            counts = struct.unpack("<Hi", data)[1] if data else self.parameters[2]
            if mask & self.enabled:
                self.begin(self._run(mask, counts, is_homing=not data))
            else:
                self.kept[mask] = counts

    async def _run(self, mask: int, counts: int, is_homing: bool = False) -> None:
        motor = self.motors[mask]
        if (fault := motor.next_fault(_FAULTS)) in ("ignored", "jammed"):
            return
        counts = min(max(counts, 0), _MOST_COUNTS) + (5 if fault == "short" else 0)
        async with self._turn:
            await motor.run_to(counts / _COUNTS_PER_DEG, self.parameters[1] / 100)
        if is_homing:
            self._homed |= mask
        self.reply(0x0444 if is_homing else 0x0464, b"")

    def _status(self, mask: int) -> bytes:
        motor = self.motors[mask]
        flags = bool(mask & self.enabled) << 31 | 0x400 * bool(mask & self._homed)
        counts = round(motor.angle_deg * _COUNTS_PER_DEG)
        return struct.pack("<Hi4xI", mask, counts, flags | 0x10 * motor.moving)
