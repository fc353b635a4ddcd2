"""Taggers that play a prepared recording in real time, each through its maker's interface."""

import asyncio
import os
import time
from contextlib import suppress
from types import SimpleNamespace

import numpy as np

from framefree_source.emulators.terminal import Terminal


class Recording:
    def __init__(self, times_ps=(), channels=(), began_s=None):
        self.times_ps, self.channels = (
            np.asarray(times_ps, np.int64),
            np.asarray(channels, np.int64),
        )
        self.began_s = began_s or time.monotonic()

    def now_ps(self):
        return int((time.monotonic() - self.began_s) * 1e12)

    def between(self, start_ps, stop_ps):
        part = slice(*np.searchsorted(self.times_ps, (start_ps, stop_ps)))
        return self.times_ps[part], self.channels[part]


class Swabian:
    """Stands for the vendor's module. Its tags arrive `lag_ps` late, as over USB."""

    def __init__(self, recording, lag_ps=0):
        self.recording, self.lag_ps = recording, lag_ps
        self.levels, self.freed, self.events, self.is_frozen = {}, False, [], False

    def createTimeTagger(self, serial):
        if serial not in ("", "123"):
            raise RuntimeError("no such device")
        return SimpleNamespace(
            getSerial=lambda: "123",
            setTriggerLevel=self.levels.__setitem__,
            getTriggerLevel=self.levels.get,
        )

    def freeTimeTagger(self, device):
        self.freed = True

    def TimeTagStream(self, device, most, channels):
        self.read_ps = max(0, self.recording.now_ps() - self.lag_ps)
        return SimpleNamespace(getData=self._data, stop=lambda: None)

    def _data(self):
        start_ps = self.read_ps
        if not self.is_frozen:
            self.read_ps = max(start_ps, self.recording.now_ps() - self.lag_ps)
        times_ps, channels = self.recording.between(start_ps, self.read_ps)
        kinds, self.events = np.array([0] * len(times_ps) + self.events), []
        times_ps, channels = (np.resize(each, len(kinds)) for each in (times_ps, channels))
        return SimpleNamespace(
            size=len(kinds),
            hasOverflows=False,
            tGetData=self.read_ps,
            getEventTypes=lambda: kinds,
            getTimestamps=lambda: times_ps,
            getChannels=lambda: channels,
        )


class Tdc1(Terminal):
    def __init__(self, recording, identity="TDC1"):
        self.recording, self.identity = recording, identity
        self._mode, self._stream = 0, None

    def take(self, data):
        *commands, rest = data.decode().replace("\r\n", ";").split(";")
        for command in commands:
            self._mode = 3 if command == "timestamp" else self._mode
            if command in ("*IDN?", "mode?"):
                self.begin(
                    self.write(
                        f"{self.identity if command == '*IDN?' else self._mode}\r\n".encode()
                    )
                )
            elif command == "counts?":
                self._stream = self.begin(self._play())
            elif command == "abort" and self._stream:
                self._stream.cancel()
        return rest.encode()

    async def _play(self):
        zero_ps = sent_ps = self.recording.now_ps()
        while True:
            await asyncio.sleep(0.002)
            start_ps, sent_ps = sent_ps, min(self.recording.now_ps(), sent_ps + 10**10)
            times_ps, channels = self.recording.between(start_ps, sent_ps)
            ticks = (np.append(times_ps, sent_ps) - zero_ps) // 2000 % 2**27
            # The last word is a dummy, and has a detector's bit set as real ones can.
            words = ticks << 5 | np.append(1 << (channels - 1), 0x18)
            data = words.astype("<u4").tobytes()
            while data:  # a busy test machine must not lose bytes, which would shift every word
                with suppress(BlockingIOError):
                    data = data[os.write(self._master, data) :]
                await asyncio.sleep(0.001 * bool(data))
