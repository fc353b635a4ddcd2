"""A bench that a lab has written itself, whether it is installed or passed in from Python."""

import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Any

from framefree_shared.bench.base import BenchLease
from framefree_shared.bench.controller import DriveControl
from framefree_shared.bench.device_manager import Device, reconnect
from framefree_shared.bench.hardware import HardwareLease
from framefree_shared.bench.lock import BenchLock
from framefree_shared.bench.replies import declaration_of
from framefree_shared.bench.shots import ShotLease
from framefree_shared.bench.tag_stream import TagStream
from framefree_shared.config.bench import BenchConfig
from framefree_shared.evidence.parameters import BALANCED_DETECTOR_RATIO
from framefree_shared.protocol.terms import Capabilities
from framefree_shared.quantum.axes import Axis

# These keys of [bench] in node.toml override what the bench declares.
_OVERRIDES = {"tolerance_deg", "detector_ratio", "axes"}


class CustomBench:
    """Runs a `ShotBench` or a `TagBench` as a node's bench."""

    def __init__(
        self, config: BenchConfig, device: Device, controller: DriveControl | None = None
    ) -> None:
        self.lock = BenchLock()
        self._device, self._controller = device, controller
        overrides = config.model_dump(include=_OVERRIDES, exclude_unset=True)
        declared = declaration_of(device.driver, device.name).model_copy(update=overrides)
        self._declared = declared
        particular: dict[str, Any] = {"shots_per_s": declared.shots_per_s}
        if not declared.has_shots:
            particular = {
                "detector_ratio": declared.detector_ratio or BALANCED_DETECTOR_RATIO,
                "ratio_is_unknown": declared.detector_ratio is None and len(declared.channels) > 1,
                "detectors": len(declared.channels),
                "own_clock": True,
                "tick_ps": declared.tick_ps,
            }
        self.capabilities = Capabilities(
            light="simulated" if declared.simulated else "measured",
            tolerance_deg=declared.tolerance_deg,
            has_filter=False,
            axes=declared.axes,
            **particular,
        )

    @asynccontextmanager
    async def hold(self, run: bytes, parties: tuple[str, ...]) -> AsyncIterator[BenchLease]:
        device, declared = self._device, self._declared
        await reconnect([device])
        if declared.has_shots:
            yield ShotLease(self.capabilities, device)
            return
        async with TagStream(device, declared.channels, declared.latency_s).running() as stream:
            salt, analyser = secrets.token_bytes(16), _CustomAnalyser(device)
            yield HardwareLease(self.capabilities, salt, self._controller, analyser, stream)


@dataclass
class _CustomAnalyser:
    device: Device

    async def set_basis(self, axis: Axis, filtered: bool) -> None:
        request = "set the axis ({:.3f}, {:.3f}, {:.3f})".format(*axis)
        await self.device.call(request, lambda: self.device.driver.set_axis(axis))


@dataclass
class _Borrowed:
    """Stands in for a bench that its owner will close."""

    _bench: object

    def __getattr__(self, name: str) -> Any:
        return getattr(self._bench, name)

    def close(self) -> None:
        pass


@asynccontextmanager
async def borrowed_bench(config: BenchConfig, bench: object) -> AsyncIterator[CustomBench]:
    """Use a caller's own bench object, and leave it open afterwards."""
    declaration_of(bench, "The argument bench")
    device = Device(f"The bench {type(bench).__name__}", lambda: _Borrowed(bench))
    await device.open()
    try:
        yield CustomBench(config, device)
    finally:
        await device.close()
