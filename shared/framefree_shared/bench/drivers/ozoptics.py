"""OZ Optics' EPC driver, which sets the four fibre squeezers of an EPC-400."""

import re
import time
from collections.abc import Sequence
from typing import Annotated

from pydantic import Field, validate_call

from framefree_shared.bench.drivers.serial_ports import on_failure, open_port, read_reply
from framefree_shared.errors import DeviceError

_MOST_MV = 5000
_ATTEMPTS = 3
_REPLY_S = 1.0
_VOLTAGE = re.compile(r"CH([1-4]) *([-+]? *\d+)")


class Epc:
    """The controller driver for an OZ Optics EPC. A drive is four voltages, in millivolts.

    The usual `radians_per_unit` is 64° a volt, as measured on one unit at 1550 nm.
    """

    ranges = ((-_MOST_MV, _MOST_MV),) * 4

    @validate_call
    def __init__(
        self,
        port: str,
        radians_per_unit: float | list[float] = 1.12e-3,
        settle_s: Annotated[float, Field(ge=0, le=60)] = 0.02,
    ) -> None:
        self.radians_per_unit, self._settle_s = radians_per_unit, settle_s
        self._where = f"the EPC driver on {port}"
        self._port = open_port(port, 9600)
        with on_failure(self._port.close):
            self._set_mv = self.read_drive()
            self._ask("MDC")  # it may have been saved while scrambling

    def read_drive(self) -> list[int]:
        for _ in range(_ATTEMPTS):
            voltages = dict(_VOLTAGE.findall(reply := self._ask("V?")))
            if len(voltages) == len(self.ranges):
                return [int(voltages[channel].replace(" ", "")) for channel in "1234"]
        raise DeviceError(f"{self._where} gives {reply[:60]!r} for its voltages. Correct the port")

    def set_drive(self, drive: Sequence[float]) -> None:
        wanted_mv = [round(value) for value in drive]
        for _ in range(_ATTEMPTS):
            for channel, value_mv in enumerate(wanted_mv):
                if value_mv != self._set_mv[channel]:
                    self._ask(f"V{channel + 1},{value_mv}")
                    self._ask("MDC")  # some firmware needs it after every voltage
            self._set_mv = self.read_drive()
            if self._set_mv == wanted_mv:
                time.sleep(self._settle_s)
                return
        raise DeviceError(f"{self._where} stays at {self._set_mv} mV. Switch it off and on")

    def close(self) -> None:
        self._port.close()

    def _ask(self, request: str) -> str:
        """Send a request until the unit says that it is done, and return what it said before."""
        for _ in range(_ATTEMPTS):
            self._port.read(self._port.in_waiting)
            self._port.write(f"{request}\r\n".encode())
            reply = read_reply(self._port, (b"Done\r\n", b"Error!\r\n"), _REPLY_S) or ""
            if reply.endswith("Done"):
                return reply
        trouble = "refuses" if reply else "does not answer"
        raise DeviceError(f"{self._where} {trouble} `{request}`. Check its power and port")
