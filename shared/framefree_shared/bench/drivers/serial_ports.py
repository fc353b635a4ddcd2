"""Helpers for the drivers of devices on serial ports."""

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


def angle_between_deg(a_deg: float, b_deg: float) -> float:
    """Return how far apart two angles are by the shorter way, from 0° to 180°."""
    return abs((a_deg - b_deg + 180) % 360 - 180)
