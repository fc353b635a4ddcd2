"""The driver for mounts and filters that are moved by hand."""

import sys
import threading

from framefree_shared.errors import DeviceError
from framefree_shared.progress import prompting

_one_at_a_time = threading.Lock()


class ManualDevice:
    """A mount or filter driver that asks for each move on the terminal, and waits for Enter."""

    patience_s = 840.0  # within the longest time that a peer waits for an answer

    def __init__(self, name: str) -> None:
        self._name = name.removeprefix("bench.")

    def move_to(self, angle_deg: float) -> float:
        self._ask(f"Turn {self._name} to {angle_deg:.2f}°")
        return angle_deg

    def place(self, inside: bool) -> None:
        self._ask("Put the filter into the beam" if inside else "Take the filter out of the beam")

    def close(self) -> None:
        """There is nothing to release."""

    def _ask(self, request: str) -> None:
        with _one_at_a_time, prompting():
            print(f"{request}, then press Enter.", file=sys.stderr, flush=True)
            if not sys.stdin.readline():
                raise DeviceError("nobody can answer, as standard input is closed. Use a terminal")
