"""One opened driver, and what becomes of it if it hangs.

Python cannot stop a thread. So a driver handle that hangs is abandoned with its thread, and the
next run opens a new one. `AbandonedHandles` keeps such threads from piling up.
"""

import logging
import threading
import time
from collections.abc import Callable
from typing import Any

from framefree_shared.errors import DeviceError

log = logging.getLogger(__name__)

_POLL_S = 0.02
_MOST_STUCK = 2
_FIRST_BACK_OFF_S = 60.0


class AbandonedHandles:
    """The abandoned driver handles of one device in which a thread is still stuck."""

    def __init__(self) -> None:
        # Gets the request of a call that returns from one of them, in that call's thread.
        self.on_late_return: Callable[[str], None] | None = None
        self._lock = threading.Lock()
        self._stuck: set[DriverHandle] = set()
        self._retry_s = 0.0

    def refusal(self) -> str | None:
        """Return why no further driver handle may be opened now, or None if one may."""
        with self._lock:
            stuck, wait_s = len(self._stuck), self._retry_s - time.monotonic()
        if stuck < _MOST_STUCK or wait_s <= 0:
            return None
        return (
            f"its driver still hangs in {stuck} earlier connections. It is tried again in "
            f"{wait_s:.0f} s, or when one of them returns. Switch the device off and on, or "
            "restart this node"
        )

    def add(self, handle: "DriverHandle") -> None:
        """Note an abandoned handle. Each one doubles the wait before the next may be opened."""
        with self._lock:
            self._stuck.add(handle)
            doublings = len(self._stuck) - _MOST_STUCK
            self._retry_s = time.monotonic() + _FIRST_BACK_OFF_S * 2**doublings

    def remove(self, handle: "DriverHandle") -> None:
        """Forget a handle whose threads have all returned, and end the wait."""
        with self._lock:
            self._stuck.remove(handle)
            self._retry_s = 0.0


class DriverHandle:
    """A driver from its constructor to its `close`. One call at a time is let in."""

    driver: Any = None

    def __init__(self, name: str, abandoned: AbandonedHandles) -> None:
        self.is_abandoned = False
        self._name, self._abandoned = name, abandoned
        self._lock = threading.Condition()
        self._due_s: float | None = None  # when the call that is in the driver counts as hung
        self._has_begun_closing = self._is_closing = False

    @property
    def is_busy(self) -> bool:
        """Whether a thread is in the driver."""
        with self._lock:
            return self._due_s is not None or self._is_closing

    @property
    def is_hung(self) -> bool:
        """Whether a call has outlasted its patience, even if nobody waits for it any more."""
        with self._lock:
            return self._due_s is not None and time.monotonic() > self._due_s

    def call(
        self, request: str, action: Callable[[], Any], patience_s: float, unwanted: threading.Event
    ) -> Any:
        """Do `action` in this thread once the driver is free, unless it is `unwanted` by then."""
        with self._lock:
            while self.is_busy and not (self.is_abandoned or self.is_hung or unwanted.is_set()):
                self._lock.wait(_POLL_S)
            if unwanted.is_set():
                return None
            if self.is_abandoned or self.is_hung:
                self.abandon()
                raise DeviceError(
                    "its driver hung in an earlier request. Check its cable and power"
                )
            self._due_s = time.monotonic() + patience_s
        try:
            return action()
        finally:
            with self._lock:
                self._due_s = None
                self._lock.notify_all()
                if self.is_abandoned:
                    if tell := self._abandoned.on_late_return:
                        tell(request)
                    self._wind_up()

    def abandon(self) -> None:
        """Let no further call in, and close the driver without waiting for it.

        The driver is closed even while a call is in it, since that often ends a blocked read.
        """
        with self._lock:
            if not self.is_abandoned:
                self.is_abandoned = True
                self._abandoned.add(self)
                self._wind_up()

    def _wind_up(self) -> None:
        """Take the next step towards releasing the driver. The caller holds the lock."""
        if self.driver is not None and not self._has_begun_closing:
            self._has_begun_closing = self._is_closing = True
            threading.Thread(target=self._close, daemon=True).start()
        elif not self.is_busy:
            self._abandoned.remove(self)

    def _close(self) -> None:
        try:
            self.driver.close()
        except BaseException as error:  # a lab's own driver can fail in any way
            log.warning("%s failed to close: %r.", self._name, error, extra={"event": "fault"})
        with self._lock:
            self._is_closing = False
            self._wind_up()
