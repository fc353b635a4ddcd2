"""The interface that simulated, replayed and hardware benches all offer to a run."""

from contextlib import AbstractAsyncContextManager
from typing import Protocol

from framefree_shared.bench.lock import BenchLock
from framefree_shared.protocol.terms import Capabilities
from framefree_shared.quantum.axes import Axis
from framefree_shared.timing.clicks import Clicks


class BenchLease(Protocol):
    """A bench while one run holds it. Axes are in its own frame, times by its own clock."""

    @property
    def capabilities(self) -> Capabilities: ...

    @property
    def salt(self) -> bytes:
        """The seed of the bench's random choices among clicks. It is secret if the light is real.

        No two parties may share one: equal draws for their double clicks would be a correlation.
        """

    async def set_basis(self, axis: Axis, filtered: bool) -> int:
        """Turn the analyser, and return the time in ps from which it is settled."""

    async def now_ps(self) -> int:
        """Return the time, for a bench with a clock of its own."""

    async def count(self, start_ps: int, stop_ps: int) -> Clicks:
        """Return the clicks from `start_ps` up to, but not at, `stop_ps`."""


class Bench(Protocol):
    """One party's analyser and detectors, which one run at a time can reserve."""

    lock: BenchLock

    def hold(self, run: bytes, parties: tuple[str, ...]) -> AbstractAsyncContextManager[BenchLease]:
        """Reserve the bench for one run. The caller must hold the bench lock."""
