"""Serial ports."""

import serial

from framefree_shared.errors import DeviceError

POLL_S = 0.02


def open_port(port: str, baud: int, *, rts_cts: bool = False) -> serial.Serial:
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
    """Whatever has come, waiting briefly if nothing has."""
    return port.read(max(1, port.in_waiting))


def angle_between_deg(a_deg: float, b_deg: float) -> float:
    return abs((a_deg - b_deg + 180) % 360 - 180)
