"""An emulator of Thorlabs rotation mounts that speak the APT protocol."""

import asyncio
import struct

from framefree_source.emulators.terminal import Motor, Terminal

# Each model's serial number, counts a degree, and request for its status.
_MODELS = {
    "K10CR1": (55000001, 409600 / 3, 0x0480),
    "KDC101": (27000001, 1919.6418578623391, 0x0490),
}
# A move is ignored, stops 0.1° off, or is never reported as complete.
_FAULTS = ("ignored", "short", "unreported")


class AptUnit(Terminal):
    """An emulated APT rotator: a K10CR1, or a KDC101 with a PRM1Z8."""

    def __init__(self, motor: Motor, model: str = "K10CR1") -> None:
        self.motor, self.model = motor, model
        self.is_dead = False
        self._serial, self._counts_per_deg, self._status_request = _MODELS.get(
            model, _MODELS["KDC101"]
        )
        self._flags = 0  # neither enabled nor homed, as after switching on
        self._move: asyncio.Task[None] | None = None

    def take(self, data: bytes) -> bytes:
        while len(data) >= 6:
            request, length, destination, _ = struct.unpack_from("<HHBB", data)
            end = 6 + (length if destination & 0x80 else 0)
            if len(data) < end:
                break
            if not self.is_dead:
                self._act(request, data[2:4], data[6:end])
            data = data[end:]
        return data

    def _act(self, request: int, parameters: bytes, data: bytes) -> None:
        if request == 0x0005:
            self._reply(
                0x0006, struct.pack("<i8sH64x3H", self._serial, self.model.encode(), 16, 1, 0, 1)
            )
        elif request == 0x0210:
            self._flags = self._flags & ~(1 << 31) | (parameters[1] == 1) << 31
        elif request == self._status_request:
            # A K10CR2 sends a longer status, so a driver must trust the length field.
            self._reply(request + 1, self._status() + bytes(14 * self._by_chance()))
        elif request in (0x0443, 0x0453, 0x0465) and self._flags >> 31:
            if self._move:
                self._move.cancel()
            if request == 0x0465:
                self._reply(0x0466, self._status())
            else:
                counts = struct.unpack("<Hi", data)[1] if data else 0
                self._move = self.begin(self._run(counts / self._counts_per_deg, homing=not data))

    async def _run(self, goal_deg: float, homing: bool) -> None:
        fault = self.motor.next_fault(_FAULTS)
        self._flags |= 0x4000 * (fault == "jammed")
        if fault in ("ignored", "jammed"):
            return
        await self.motor.run_to(goal_deg + {"short": 0.1, "two degrees": 2}.get(fault, 0))
        self._flags |= 0x400 * homing
        if fault != "unreported":
            self._reply(0x0444 if homing else 0x0464, b"" if homing else self._status())

    def _status(self) -> bytes:
        counts = round(self.motor.angle_deg * self._counts_per_deg)
        return struct.pack("<Hi4xI", 1, counts, self._flags | 0x10 * self.motor.moving)

    def _by_chance(self) -> bool:
        return self.motor.rng.random() < self.motor.misbehaviour

    def _reply(self, number: int, data: bytes) -> None:
        destination = (0 if self._by_chance() else 1) | 0x80 * bool(data)
        header = struct.pack("<HHBB", number, len(data) or 1, destination, 0x50)
        self.begin(self.write(header + data, split=self._by_chance()))
