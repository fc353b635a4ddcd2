"""Swabian Instruments' Time Taggers, through the vendor's package."""

import os
import platform
from importlib import import_module
from typing import Annotated, Any

import numpy as np
from pydantic import Field, validate_call

from framefree_shared.bench.devices import Tags
from framefree_shared.bench.drivers.serial_ports import on_failure
from framefree_shared.errors import DeviceError

_BUFFER_TAGS = 4_000_000
_PHOTON, _OVERFLOW_BEGINS, _OVERFLOW_ENDS = 0, 2, 3


def _set_up_advice() -> str:
    """Return the steps that pip leaves undone. The vendor's errors do not tell them apart."""
    if platform.system() == "Windows":
        return (
            "Install Opal Kelly's USB driver, and do not use the package from pip together with "
            "the Python bindings of Swabian's installer"
        )
    advice = "Add a udev rule that lets this user write to USB devices of vendor 151f"
    folder = os.environ.get("TIMETAGGER_CONFIG_DIR") or os.environ.get("HOME") or "/"
    if not os.access(folder, os.W_OK):
        advice += f". Also, {folder} is not writable: set TIMETAGGER_CONFIG_DIR to a folder that is"
    return advice


class TimeTagger:
    """The tagger driver for a Swabian Time Tagger. `serial` chooses one of several devices."""

    tick_ps = 1

    @validate_call
    def __init__(
        self,
        channels: list[int],
        serial: str = "",
        trigger_volts: Annotated[float, Field(ge=-5, le=5)] = 0.5,
    ) -> None:
        try:
            self._vendor = import_module("Swabian.TimeTagger")
        except ModuleNotFoundError as error:
            raise DeviceError(
                "its package is missing. Run `pip install Swabian-TimeTagger`"
            ) from error
        except (ImportError, OSError, RuntimeError) as error:
            raise DeviceError(f"its package does not load ({error}). {_set_up_advice()}") from error
        self._channels = channels
        self._stream: Any = None
        self._overflowing = False
        try:
            self._device = self._vendor.createTimeTagger(serial)
        except RuntimeError as error:
            raise DeviceError(
                f"{f'Time Tagger {serial}'.strip()} does not open ({error}). Check its cable, and "
                f"that no other program uses it. {_set_up_advice()}"
            ) from error
        with on_failure(self.close):
            if serial and self._device.getSerial() != serial:
                raise DeviceError(f"the device is {self._device.getSerial()}, not {serial}")
            for channel in channels:
                self._device.setTriggerLevel(channel, trigger_volts)
                if abs(self._device.getTriggerLevel(channel) - trigger_volts) > 0.05:
                    raise DeviceError(
                        f"input {channel} cannot trigger at {trigger_volts} V. Change trigger_volts"
                    )

    def start(self) -> None:
        self._overflowing = False
        self._stream = self._vendor.TimeTagStream(self._device, _BUFFER_TAGS, self._channels)

    def read(self) -> Tags:
        data = self._stream.getData()
        kinds, times_ps = data.getEventTypes(), data.getTimestamps()
        photons = kinds == _PHOTON
        # A full buffer drops tags without a word, and an overflow can span several reads.
        lost = (
            self._overflowing or data.hasOverflows or data.size >= _BUFFER_TAGS or not photons.all()
        )
        edges = kinds[(kinds == _OVERFLOW_BEGINS) | (kinds == _OVERFLOW_ENDS)]
        self._overflowing = edges[-1] == _OVERFLOW_BEGINS if len(edges) else self._overflowing
        channels = data.getChannels()[photons].astype(np.int64)
        return Tags(times_ps[photons].astype(np.int64), channels, int(data.tGetData), bool(lost))

    def stop(self) -> None:
        if self._stream is not None:
            self._stream.stop()
            self._stream = None

    def close(self) -> None:
        self.stop()
        if self._device is not None:
            self._vendor.freeTimeTagger(self._device)
            self._device = None
