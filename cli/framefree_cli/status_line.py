"""The last line of a terminal, which says what the command is doing.

A thread redraws it, so it moves even while the command computes. All other output wipes it first.
`rich.live` will not do: it sends standard output to its own stream, even from a pipe.
"""

import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, TextIO

from framefree_shared.errors import printable
from framefree_shared.progress import activities

_FRAME_S = 0.25
_QUIET_S = 0.7  # after other output, so that quick commands never show the line
_SPINNER = "|/-\\"
_CONTROLS = re.compile(r"\x1b\[[0-9;?]*[A-Za-z]")


class _StatusLine:
    """Draws and wipes the line. It uses no escape codes, which some Windows consoles lack."""

    def __init__(self, terminal: TextIO) -> None:
        self.lock = threading.RLock()
        self.leaving = threading.Event()
        self._terminal = terminal
        self._drawn = 0  # characters
        self._is_line_free = True
        self._output_s = time.monotonic()

    def keep_drawing(self) -> None:
        """Redraw the line until it is told to leave, or the terminal has gone."""
        frame = 0
        with suppress(OSError, ValueError):
            while not self.leaving.wait(_FRAME_S):
                with self.lock:
                    self._draw(_SPINNER[(frame := frame + 1) % len(_SPINNER)])

    def make_room(self, text: str, is_on_terminal: bool) -> None:
        """Wipe the line before this text is written. The caller must hold the lock."""
        self.wipe()
        if not is_on_terminal:  # the reader of a pipe may be about to print it here
            self._output_s = time.monotonic()
        elif shown := _CONTROLS.sub("", text):
            self._is_line_free = shown.endswith(("\n", "\r"))

    def wipe(self) -> None:
        self._show("")

    def _draw(self, mark: str) -> None:
        current = activities()
        if any(each.is_prompt for each in current) or not self._is_in_foreground():
            self._drawn = 0  # the line may be another's by now
        elif self._is_line_free and time.monotonic() > self._output_s + _QUIET_S:
            text = printable(" > ".join(dict.fromkeys(map(str, current))) or "Working")
            room = max((os.get_terminal_size(self._terminal.fileno()).columns or 80) - 3, 4)
            self._show(f"{mark} {text if len(text) <= room else '...' + text[3 - room :]}")

    def _show(self, text: str) -> None:
        if text or self._drawn:
            self._terminal.write(f"\r{text:<{self._drawn}}\r")
            self._terminal.flush()
        self._drawn = len(text)

    def _is_in_foreground(self) -> bool:
        if sys.platform != "win32":
            with suppress(OSError):  # it is not this process's controlling terminal
                return os.tcgetpgrp(self._terminal.fileno()) == os.getpgrp()
        return True


class _Stream:
    """A standard stream that wipes the status line before it writes."""

    def __init__(self, stream: TextIO, line: _StatusLine) -> None:
        self._stream, self._line, self._is_terminal = stream, line, stream.isatty()

    def write(self, text: str) -> int:
        with self._line.lock:
            self._line.make_room(text, self._is_terminal)
            written = self._stream.write(text)
            if self._is_terminal:
                self._stream.flush()
            return written

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def status_line() -> Iterator[None]:
    """Show the status line for as long as the context lasts, if standard error is a terminal."""
    out, errors = sys.stdout, sys.stderr
    if not (out and errors and errors.isatty()):
        yield
        return
    line = _StatusLine(errors)
    thread = threading.Thread(target=line.keep_drawing, daemon=True)
    sys.stdout, sys.stderr = _Stream(out, line), _Stream(errors, line)
    thread.start()
    try:
        yield
    finally:
        line.leaving.set()
        thread.join()
        with suppress(OSError):
            line.wipe()
        sys.stdout, sys.stderr = out, errors
