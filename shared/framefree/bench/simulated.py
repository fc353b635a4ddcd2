"""A bench whose light comes from the source process."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Literal

import numpy as np

from framefree.bench import fibre
from framefree.channel.conversation import Conversation
from framefree.channel.post import Post
from framefree.protocol.terms import Abilities
from framefree.quantum.axes import AXES, Axis, unit
from framefree.quantum.frames import Frame, own_frame, random_frame
from framefree.timing.clicks import Clicks, unpack_bits, unpack_times


class SimulatedBench:
    def __init__(
        self,
        post: Post,
        source: str,
        frames: Literal["random", "aligned"],
        seed: int | None,
        axes: tuple[Axis, ...] | None = None,
    ) -> None:
        self._post = post
        self._source = source
        self._frames = frames
        self._axes = axes
        # With the name mixed in, one seed gives each party frames of its own.
        name = list(post.identity.name.encode())
        self._rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=name))

    @asynccontextmanager
    async def hold(self, run: bytes) -> AsyncIterator["_Station"]:
        line = self._post.call(self._source)
        async with line.held():
            line.send(fibre.Plug(run=run))
            light = (await line.expect(self._source, fibre.Plugged)).bench
            abilities = light.model_copy(update={"axes": self._axes})
            # Recorded pairs exist only in the frames in which they were taken.
            turned = self._frames == "random" and abilities.settings is None
            frame = random_frame(self._rng) if turned else own_frame()
            yield _Station(abilities, line, self._source, frame)
            line.send(fibre.Unplug())


@dataclass
class _Station:
    abilities: Abilities
    _line: Conversation
    _source: str
    _frame: Frame

    async def point(self, axis: Axis, filtered: bool) -> int:
        filter_axis = self._physical(AXES["z"]) if filtered else None
        self._line.send(fibre.Turn(axis=self._physical(axis), filter_axis=filter_axis))
        return (await self._line.expect(self._source, fibre.Turned)).at_ps

    async def count(self, start_ps: int, stop_ps: int) -> Clicks:
        self._line.send(fibre.Expose(start_ps=start_ps, stop_ps=stop_ps))
        light = await self._line.expect(self._source, fibre.Exposed)
        return Clicks(
            unpack_times(light.gaps, light.count, start_ps, stop_ps),
            unpack_bits(light.outcomes, light.count),
        )

    def _physical(self, axis: Axis) -> Axis:
        return unit(np.array(axis) @ self._frame)
