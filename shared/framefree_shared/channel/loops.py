"""Event loops: one for the network, and one whose waiting takes no time."""

import asyncio
import selectors
import threading
from collections.abc import Awaitable, Callable, Coroutine, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


class _SkippingSelector(selectors.SelectSelector):
    now_s = 0.0

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        if timeout is None:
            return super().select(None)
        # Nothing in a simulation uses a socket, so the next event is always the next timer.
        self.now_s += timeout
        return super().select(0) if timeout else []


class VirtualTimeLoop(asyncio.SelectorEventLoop):
    """An event loop whose clock stands still while code runs, and jumps over every wait."""

    def __init__(self) -> None:
        self._clock = _SkippingSelector()
        super().__init__(self._clock)

    def time(self) -> float:
        return self._clock.now_s


def run_blocking(work: Coroutine[Any, Any, T], *, virtual_time: bool = False) -> T:
    """Run a coroutine and return its result, even inside a running loop, as in a notebook."""
    # Windows' default loop cannot watch the MQTT client's socket; the selector loop can.
    factory = VirtualTimeLoop if virtual_time else asyncio.SelectorEventLoop
    if _in_loop():
        return _run_in_thread(work, factory)
    with asyncio.Runner(loop_factory=factory) as runner:
        return runner.run(work)


def _in_loop() -> bool:
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        return False
    return True


def _run_in_thread(
    work: Coroutine[Any, Any, T], factory: Callable[[], asyncio.AbstractEventLoop]
) -> T:
    loop = factory()
    task = loop.create_task(work)

    async def outcome() -> T:
        return await task

    def run() -> T:
        with asyncio.Runner(loop_factory=lambda: loop) as runner:
            return runner.run(outcome())

    with ThreadPoolExecutor(1) as pool:
        try:
            return pool.submit(run).result()
        except KeyboardInterrupt:
            with suppress(RuntimeError):  # the loop may have closed meanwhile
                loop.call_soon_threadsafe(task.cancel)
            raise


async def cancel(*tasks: asyncio.Task[Any]) -> None:
    """Stop tasks, and wait until they have cleaned up."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


async def in_thread(work: Callable[[], T], may_hang: bool = True) -> T:
    """Run `work` in a thread and return its result, so that the event loop keeps answering.

    At its end, the process waits for no work that `may_hang`. It has to wait for numerical work:
    cutting off SciPy's C++ aborts the process.
    """
    if isinstance(asyncio.get_running_loop(), VirtualTimeLoop):
        return work()  # its clock would race ahead while the thread worked
    future: Future[T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=may_hang).start()
    return await asyncio.wrap_future(future)


async def finish_all(works: Iterable[Awaitable[None]]) -> None:
    """Run all at once, and let each come to its end. Only then raise the first one's failure."""
    for failure in await asyncio.gather(*works, return_exceptions=True):
        if failure is not None:
            raise failure


async def together(first: Coroutine[Any, Any, T], second: Coroutine[Any, Any, None]) -> T:
    """Run two coroutines at once, and return the first's result. A failure of either ends both."""
    tasks = asyncio.create_task(second), asyncio.create_task(first)
    try:
        return (await asyncio.gather(*tasks))[1]
    except BaseException:
        await cancel(*tasks)
        raise
