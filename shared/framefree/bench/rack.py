"""A node's devices: opened all at once, each called in a thread, and named in every fault."""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Collection
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

from framefree.bench.config import BenchConfig, DeviceConfig, TaggerConfig
from framefree.bench.drivers import Kind, opener
from framefree.channel.loops import in_thread
from framefree.errors import DeviceError, FramefreeError, InputError

_PATIENCE_S = 400.0  # beyond any driver's own time-outs; it catches one that has none
_CLOSING_S = 5.0
_KINDS: dict[str, Kind] = {
    "quarter": "mount",
    "half": "mount",
    "filter": "filter",
    "tagger": "tagger",
}


class Device:
    driver: Any = None

    def __init__(self, name: str, connect: Callable[[], Any]) -> None:
        self.name = name
        self.has_failed = False
        self._connect = connect
        self._busy = threading.Lock()  # a run that was cut short may have left a move going

    async def call(self, request: str, action: Callable[[], Any]) -> Any:
        patience_s = getattr(self.driver, "patience_s", _PATIENCE_S)
        try:
            async with asyncio.timeout(patience_s):
                return await in_thread(lambda: self.call_here(request, action))
        except TimeoutError:
            raise self.fault(request, f"it took over {patience_s:g} s") from None

    def call_here(self, request: str, action: Callable[[], Any]) -> Any:
        try:
            with self._busy:
                return action()
        except InputError:
            raise
        except Exception as error:  # a lab's own driver can fail in any way
            raise self.fault(
                request, str(error) if isinstance(error, DeviceError) else repr(error)
            ) from error

    def fault(self, request: str, cause: str) -> DeviceError:
        self.has_failed = True
        return DeviceError(f"{self.name} failed to {request}: {cause}.")

    async def open(self) -> None:
        def connect() -> None:  # it may outlast a run that is cut short, and then still counts
            if self.driver is None:
                self.driver = self._connect()

        if self.driver is None:
            await self.call("open", connect)

    async def close(self) -> None:
        driver, self.driver = self.driver, None
        if driver is not None:
            with suppress(DeviceError, TimeoutError):
                await asyncio.wait_for(self.call("close", driver.close), _CLOSING_S)
        self.has_failed = False


async def mend(devices: Collection[Device]) -> None:
    """Before a run. A cable may have been pulled, and devices share ports, so all open afresh."""
    if any(device.has_failed for device in devices):
        await asyncio.gather(*(device.close() for device in devices))
    for outcome in await asyncio.gather(*(d.open() for d in devices), return_exceptions=True):
        if outcome is not None:
            raise outcome


async def open_device(kind: Kind, config: DeviceConfig, place: str, folder: Path) -> Device:
    options = config.options
    if str(options.get("port", "")).startswith("."):
        options["port"] = str(folder / options["port"])
    extras = {"channels": config.channels} if isinstance(config, TaggerConfig) else {}
    connect = opener(kind, config.driver, options, place, extras)
    await (device := Device(f"{place} ({config.driver})", connect)).open()
    return device


async def open_each(config: BenchConfig, folder: Path) -> dict[str, Device | FramefreeError]:
    async def attempt(role: str) -> Device | FramefreeError:
        try:
            return await open_device(_KINDS[role], getattr(config, role), f"bench.{role}", folder)
        except FramefreeError as error:
            return error

    roles = [role for role in _KINDS if getattr(config, role)]
    return dict(zip(roles, await asyncio.gather(*map(attempt, roles)), strict=True))


@asynccontextmanager
async def rack_of(config: BenchConfig, folder: Path) -> AsyncIterator[dict[str, Device]]:
    """By role. If some fail to open, all their faults come in one error."""
    opened = await open_each(config, folder)
    devices = {role: each for role, each in opened.items() if isinstance(each, Device)}
    try:
        if faults := [each for each in opened.values() if isinstance(each, FramefreeError)]:
            kind = InputError if all(isinstance(f, InputError) for f in faults) else DeviceError
            raise kind(" ".join(map(str, faults)))
        yield devices
    finally:
        await asyncio.gather(*(device.close() for device in devices.values()))
