"""A pseudo-terminal that a driver can open as a serial port."""

import asyncio
import os
import random
from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Self

from framefree_shared.channel.loops import Background
from framefree_shared.errors import InputError


@dataclass
class Motor:
    """The motor of an emulated mount. Its true angle, not the reported one, steers the light."""

    start_s: float = 0.2
    speed_deg_per_s: float = 480.0
    misbehaviour: float = 0.0
    rng: random.Random = field(default_factory=random.Random)
    on_change: Callable[[], None] = lambda: None
    angle_deg: float = 0.0
    moving: bool = False
    faults: list[str] = field(default_factory=list)  # these come first, one a move
    _in_a_row: int = 0

    def by_chance(self) -> bool:
        """Return whether the device misbehaves this time."""
        return self.rng.random() < self.misbehaviour

    def next_fault(self, kinds: tuple[str, ...]) -> str:
        """Return the fault that the next move suffers, or "" if it has none."""
        if self.faults:
            return self.faults.pop(0)
        # A sound mount gets it right by the third try.
        goes_wrong = self.by_chance() and self._in_a_row < 2
        self._in_a_row = self._in_a_row + 1 if goes_wrong else 0
        return self.rng.choice(kinds) if goes_wrong else ""

    async def run_to(self, angle_deg: float, speed_share: float = 1.0) -> None:
        """Move to this angle at a share of the usual speed, taking as long as a mount would."""
        way_deg, self.moving = angle_deg - self.angle_deg, True
        speed_deg_per_s = speed_share * self.speed_deg_per_s
        try:
            for _ in range(2):
                await asyncio.sleep((self.start_s + abs(way_deg) / speed_deg_per_s) / 2)
                self.angle_deg += way_deg / 2
                self.on_change()
        finally:
            self.moving = False


class Terminal(ABC):
    """The base of the emulated devices, which serves a pseudo-terminal at the path `port`."""

    port = ""

    async def __aenter__(self) -> Self:
        if not hasattr(os, "openpty"):
            raise InputError(
                "Emulated devices need pseudo-terminals, which Windows lacks. Leave out `mounts` "
                "and `controller`."
            )
        import tty

        self._master, self._slave = os.openpty()
        tty.setraw(self._slave)
        os.set_blocking(self._master, False)
        self.port = os.ttyname(self._slave)
        self._pending = b""
        self._background = await Background().__aenter__()
        self._writing = asyncio.Lock()
        asyncio.get_running_loop().add_reader(self._master, self._readable)
        return self

    async def __aexit__(self, *outcome: Any) -> None:
        asyncio.get_running_loop().remove_reader(self._master)
        try:
            await self._background.__aexit__(*outcome)
        finally:
            os.close(self._master)
            os.close(self._slave)

    @abstractmethod
    def take(self, data: bytes) -> bytes:
        """Act on the complete requests in `data`, and return the bytes that are left over."""

    def begin(self, work: Coroutine[Any, Any, None]) -> asyncio.Task[None]:
        """Start a background task that lasts no longer than the terminal."""
        return self._background.start(work)

    async def write(self, data: bytes, split: bool = False) -> None:
        """Send bytes to the driver. With `split`, they arrive in two parts."""
        async with self._writing:
            for part in (data[:3], data[3:]) if split else (data,):
                with suppress(BlockingIOError):  # like a real port, it drops what nobody reads
                    os.write(self._master, part)
                await asyncio.sleep(0.005 * split)

    def _readable(self) -> None:
        try:
            with suppress(BlockingIOError):
                self._pending = self.take(self._pending + os.read(self._master, 4096))
        except Exception as error:
            self._background.fail(error)
