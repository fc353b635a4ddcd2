"""Ties a child process of the demo to its parent."""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from typing import NoReturn


def stop_when_stdin_closes() -> None:
    """Make this process exit when its standard input closes.

    That ties it to its parent on every platform, even if the parent is killed.
    """

    def watch() -> NoReturn:
        if sys.platform == "win32":
            import _winapi  # noqa: PLC2701  # nothing public can peek at a pipe
            import msvcrt

            # A thread that blocks on the pipe would make the import of SciPy hang there.
            with suppress(OSError):  # the pipe has broken
                while True:
                    _winapi.PeekNamedPipe(msvcrt.get_osfhandle(0))
                    time.sleep(0.2)
        else:
            while os.read(0, 1024):
                pass
        os._exit(0)

    # Ctrl-C reaches the whole process group, but only the parent should act on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()
