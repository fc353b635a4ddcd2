"""Work that runs beside a block of code, and whose failure ends that block."""

import asyncio
import logging
import threading
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any, Self

from framefree_shared.channel.loops import cancel
from framefree_shared.errors import FramefreeError

log = logging.getLogger(__name__)


class Background:
    """A group of tasks that last no longer than the body of its `async with`.

    The first failure interrupts the body, and is raised from the `async with` as it is. Any other
    is logged. `asyncio.TaskGroup` would wait for the tasks, and wrap errors in an ExceptionGroup.
    """

    async def __aenter__(self) -> Self:
        body = asyncio.current_task()
        assert body is not None
        self._body = body
        self._tasks: set[asyncio.Task[Any]] = set()
        self._lock = threading.Lock()
        self._failure: Exception | None = None
        self._in_body, self._has_ended, self._has_interrupted = True, False, False
        return self

    async def __aexit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        self._in_body = False
        if self._has_interrupted:
            self._body.uncancel()
        try:
            await cancel(*self._tasks)
        except asyncio.CancelledError:
            if self._failure is None:
                raise
        finally:
            with self._lock:
                self._has_ended = True
        if self._failure is None or self._failure is error:
            return
        if error is None or isinstance(error, asyncio.CancelledError):
            raise self._failure
        _log(self._failure)  # the body has an error of its own

    def start(self, work: Coroutine[Any, Any, Any]) -> asyncio.Task[Any]:
        """Run `work` in a task of this group. It may end, or be cancelled, before the body does."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._on_done)
        return task

    def fail(self, failure: Exception) -> None:
        """End the body with this error. Any thread may call it."""
        with self._lock:
            if self._failure is None and not self._has_ended:
                self._failure = failure
                self._body.get_loop().call_soon_threadsafe(self._interrupt)
                return
        _log(failure)

    def _on_done(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        # Ctrl-C and SystemExit leave the event loop by themselves.
        if not task.cancelled() and isinstance(failure := task.exception(), Exception):
            self.fail(failure)

    def _interrupt(self) -> None:
        if self._in_body:
            self._has_interrupted = self._body.cancel()


@asynccontextmanager
async def alongside(*works: Coroutine[Any, Any, Any]) -> AsyncIterator[None]:
    """Run each of `works` for as long as the body does. If one fails, the body fails with it."""
    async with Background() as background:
        for work in works:
            background.start(work)
        yield


def _log(failure: Exception) -> None:
    trace = None if isinstance(failure, FramefreeError) else failure
    log.error(
        "Work in the background failed: %s", failure, exc_info=trace, extra={"event": "fault"}
    )
