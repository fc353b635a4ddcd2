"""A bench of real devices."""

import secrets
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass
from typing import Protocol

from framefree_shared.bench.base import ClockReading
from framefree_shared.bench.controller import DriveControl, controller_of
from framefree_shared.bench.device_manager import Device, reconnect
from framefree_shared.bench.lock import BenchLock
from framefree_shared.bench.optics import Optics
from framefree_shared.bench.tag_stream import TagStream
from framefree_shared.config.bench import BenchConfig
from framefree_shared.evidence.parameters import BALANCED_DETECTOR_RATIO, PASSIVE_DETECTOR_RATIO
from framefree_shared.protocol.terms import Capabilities
from framefree_shared.quantum.axes import Axis
from framefree_shared.timing.clicks import Clicks


class HardwareBench:
    """A bench with a real time tagger, and either wave plates or a passive receiver."""

    def __init__(self, config: BenchConfig, devices: Mapping[str, Device]) -> None:
        assert config.tagger is not None
        self.lock = BenchLock()
        self._devices, self._controller = devices, controller_of(config, devices)
        self._tagger, self._device = config.tagger, devices["tagger"]
        self._optics = Optics(config.plates, devices) if config.plates else None
        usual_ratio = BALANCED_DETECTOR_RATIO if self._optics else PASSIVE_DETECTOR_RATIO
        tilt_deg = (
            self._optics.plates.blind_deg + self._optics.extra_tilt_deg if self._optics else 0
        )
        self.capabilities = Capabilities(
            light="measured",
            tolerance_deg=config.tolerance_deg + round(tilt_deg, 3),
            detector_ratio=config.detector_ratio or usual_ratio,
            ratio_is_unknown=config.detector_ratio is None and len(self._tagger.channels) > 1,
            has_filter="filter" in devices,
            axes=config.axes,
            detectors=len(self._tagger.channels),
            passive=self._optics is None,
            efficiencies=tuple(self._tagger.efficiencies or ()),
            own_clock=True,
            tick_ps=max(1, int(self._device.driver.tick_ps)),
        )

    @asynccontextmanager
    async def hold(self, run: bytes, parties: tuple[str, ...]) -> AsyncIterator["HardwareLease"]:
        """Reconnect any failed devices, and read the tagger for the length of one run."""
        await reconnect(self._devices.values())
        async with (
            TagStream(
                self._device,
                self._tagger.channels,
                self._tagger.latency_s,
                self._tagger.pps_channel,
            ).running() as stream,
            self._optics.in_run() if self._optics else nullcontext(),
        ):
            salt = secrets.token_bytes(16)
            yield HardwareLease(self.capabilities, salt, self._controller, self._optics, stream)


class AnalyserControl(Protocol):
    """Whatever sets a bench's measurement axis."""

    async def set_basis(self, axis: Axis, filtered: bool) -> None: ...


@dataclass
class HardwareLease:
    """A bench with a real time tagger, while one run holds it."""

    capabilities: Capabilities
    salt: bytes
    controller: DriveControl | None
    _optics: AnalyserControl | None
    _stream: TagStream

    async def set_basis(self, axis: Axis, filtered: bool) -> int:
        if self._optics:
            await self._optics.set_basis(axis, filtered)
        return (await self.read_clock()).latest_ps

    async def read_clock(self) -> ClockReading:
        return await self._stream.read_clock()

    async def count(self, start_ps: int, stop_ps: int) -> Clicks:
        return await self._stream.count(start_ps, stop_ps)
