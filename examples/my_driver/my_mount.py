"""A lab's own mount: a controller that takes lines such as `GO 22.500` and answers its angle."""

import serial

from framefree import DeviceError


class MyMount:
    """A rotation mount on a serial port."""

    def __init__(self, port: str, timeout_s: float = 5.0) -> None:
        # The parameters are the keys of [bench.quarter] or [bench.half] in node.toml.
        self._port = serial.Serial(port, 9600, timeout=timeout_s)
        try:
            if (name := self._ask("ID")) != "MYMOUNT":
                raise DeviceError(f"the device on {port} is a {name}. Correct the port")
        except DeviceError:
            self.close()
            raise

    def move_to(self, angle_deg: float) -> float:
        """Returns once at rest. framefree compares the reading with what it asked for."""
        return float(self._ask(f"GO {angle_deg:.3f}"))

    def close(self) -> None:
        self._port.close()

    def _ask(self, request: str) -> str:
        self._port.write(f"{request}\n".encode())
        if not (reply := self._port.readline()).endswith(b"\n"):
            raise DeviceError(f"no answer to {request}. Check the cable")
        return reply.decode().strip()
