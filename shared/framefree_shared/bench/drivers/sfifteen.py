"""S-Fifteen's TDC1, which streams 32-bit words over a serial port."""

import time
from contextlib import suppress
from typing import Literal

from pydantic import validate_call

from framefree_shared.bench.devices import Tags
from framefree_shared.bench.drivers.serial_ports import on_failure, open_port, read_reply, read_some
from framefree_shared.bench.drivers.tdc1_stream import TICK_PS, Decoder
from framefree_shared.errors import DeviceError

_REPLY_S = 1.0


class Tdc1:
    """The tagger driver for an S-Fifteen TDC1. `level` is the logic level of its inputs."""

    tick_ps = TICK_PS

    @validate_call
    def __init__(self, port: str, level: Literal["TTL", "NIM"] = "TTL") -> None:
        self._where = f"the tagger on {port}"
        self._port = open_port(port, 115200)
        self._decoder = Decoder(self._where)
        with on_failure(self._port.close):
            self.stop()
            if "TDC1" not in (identity := self._query("*IDN?")):
                raise DeviceError(
                    f"{self._where} says that it is {identity[:40]!r}, not a TDC1. Correct the port"
                )
            self._port.write(f"{level}\r\ntimestamp\r\n".encode())
            if self._query("mode?") != "3":
                raise DeviceError(
                    f"{self._where} does not enter its timestamp mode. Switch it off and on"
                )

    def start(self) -> None:
        self._decoder = Decoder(self._where)
        self._port.write(b"INPKT;time 0;counts?;\r\n")  # a time of 0 means no end

    def read(self) -> Tags:
        data = bytearray()
        while len(data) <= 1 << 20 and (waiting := self._port.in_waiting):
            data += self._port.read(waiting)
        return self._decoder.decode(bytes(data))

    def stop(self) -> None:
        self._port.write(b"\r\nabort\r\n")
        deadline_s = time.monotonic() + 5 * _REPLY_S
        while read_some(self._port) or read_some(self._port):
            if time.monotonic() > deadline_s:
                raise DeviceError(
                    f"{self._where} goes on sending after `abort`. Switch it off and on"
                )

    def close(self) -> None:
        with suppress(OSError):
            self._port.write(b"abort\r\n")
        self._port.close()

    def _query(self, request: str) -> str:
        self._port.write(f"{request}\r\n".encode())
        if (reply := read_reply(self._port, (b"\n",), _REPLY_S)) is None:
            raise DeviceError(
                f"{self._where} does not answer `{request}`. Check its cable and port"
            )
        return reply
