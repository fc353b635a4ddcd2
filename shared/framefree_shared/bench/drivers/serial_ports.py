"""Helpers for the drivers of devices on serial ports."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import serial

from framefree_shared.errors import DeviceError

POLL_S = 0.02


def open_port(port: str, baud: int, *, rts_cts: bool = False) -> serial.Serial:
    """Open a serial port for this process alone, or raise DeviceError."""
    try:
        return serial.Serial(
            port, baud, timeout=POLL_S, write_timeout=2, rtscts=rts_cts, exclusive=True
        )
    except (OSError, ValueError) as error:
        raise DeviceError(
            f"the port {port} does not open ({error}). Check the cable, the port's name and your "
            "access to it, and that no other program uses it. Emulated ones need the source"
        ) from error


def read_some(port: serial.Serial) -> bytes:
    """Return the bytes that have arrived, waiting briefly if none has."""
    return port.read(max(1, port.in_waiting))


def read_reply(port: serial.Serial, endings: tuple[bytes, ...], timeout_s: float) -> str | None:
    """Return the text that arrives up to one of these endings, or None if the time runs out."""
    reply, deadline_s = b"", time.monotonic() + timeout_s
    while not reply.endswith(endings):
        if time.monotonic() > deadline_s:
            return None
        reply = reply[-1000:] + read_some(port)
    return reply.decode("ascii", "replace").strip()


@contextmanager
def on_failure(release: Callable[[], None]) -> Iterator[None]:
    """Call `release` if the body fails. Nobody else can close a driver whose constructor raised."""
    try:
        yield
    except BaseException:
        release()
        raise
