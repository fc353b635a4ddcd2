"""What a running server does beside its work: show life, warn of expiry, and notice new keys."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path

from framefree_shared.config.certificates import expiry_warning
from framefree_shared.errors import InputError

log = logging.getLogger(__name__)

# `framefree keys install` writes this file last.
EDITION = "edition"
PAUSE_S = 2.0
_WARNING_GAP_S = 86_400


def edition_of(folder: Path) -> bytes:
    """Return the mark that changes when new keys are installed, or b"" if there is none."""
    with suppress(OSError), (folder / EDITION).open("rb") as file:
        return file.read(200)
    return b""


def watchdog(folder: Path, heartbeat: Path | None, is_well: Callable[[], bool]) -> Iterator[float]:
    """Do one round of a server's chores at each step, and yield the seconds until the next.

    It warns once a day of a certificate that expires soon, and touches the `heartbeat` file while
    the server `is_well`.
    """
    warn_s = time.monotonic()
    while True:
        if time.monotonic() >= warn_s:
            warn_s += _WARNING_GAP_S
            with suppress(InputError):
                if warning := expiry_warning(folder):
                    log.warning("%s", warning, extra={"event": "expiry"})
        if heartbeat and is_well():
            with suppress(OSError):  # the health check then fails, as it should
                heartbeat.touch()
        yield PAUSE_S
