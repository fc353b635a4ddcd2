"""A bench of real devices."""

import secrets
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager, nullcontext
from dataclasses import dataclass

from framefree_shared.bench.device_manager import Device, mend
from framefree_shared.bench.lock import Turns
from framefree_shared.bench.optics import Optics
from framefree_shared.bench.tag_stream import Feed
from framefree_shared.config.bench import BenchConfig
from framefree_shared.evidence.parameters import BALANCED_DETECTOR_RATIO, PASSIVE_DETECTOR_RATIO
from framefree_shared.protocol.terms import Abilities
from framefree_shared.quantum.axes import Axis
from framefree_shared.timing.clicks import Clicks


class HardwareBench:
    def __init__(self, config: BenchConfig, devices: Mapping[str, Device]) -> None:
        assert config.tagger is not None
        self.turns = Turns()
        self._devices = devices
        self._tagger, self._device = config.tagger, devices["tagger"]
        self._optics = Optics(config.plates, devices) if config.plates else None
        usual_ratio = BALANCED_DETECTOR_RATIO if self._optics else PASSIVE_DETECTOR_RATIO
        self.abilities = Abilities(
            light="measured",
            tolerance_deg=config.tolerance_deg + round(self._optics.plates.blind_deg, 3)
            if self._optics
            else config.tolerance_deg,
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
    async def hold(self, run: bytes, parties: tuple[str, ...]) -> AsyncIterator["_Station"]:
        await mend(self._devices.values())
        async with (
            Feed(self._device, self._tagger.channels, self._tagger.latency_s).running() as feed,
            self._optics.in_run() if self._optics else nullcontext(),
        ):
            yield _Station(self.abilities, secrets.token_bytes(16), self._optics, feed)


@dataclass
class _Station:
    abilities: Abilities
    salt: bytes
    _optics: Optics | None
    _feed: Feed

    async def point(self, axis: Axis, filtered: bool) -> int:
        if self._optics:
            await self._optics.point(axis, filtered)
        return await self.now_ps()

    async def now_ps(self) -> int:
        return await self._feed.now_ps()

    async def count(self, start_ps: int, stop_ps: int) -> Clicks:
        return await self._feed.count(start_ps, stop_ps)
