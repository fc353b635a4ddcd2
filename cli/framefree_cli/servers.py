"""The commands that serve until they are stopped."""

import asyncio
import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NoReturn

from framefree_broker.mqtt.process import run_mosquitto
from framefree_cli import logs
from framefree_cli import options as o
from framefree_cli.output import print_json, print_verdict_line, with_flags
from framefree_node.folder import with_new_keys
from framefree_node.jobs.follow import follow_from_folder
from framefree_node.jobs.lead import Recording
from framefree_node.jobs.source import serve_source
from framefree_node.options import LightOptions, NodeOptions
from framefree_shared.channel.loops import run_blocking
from framefree_shared.formats.tables.choices import choices_of
from framefree_shared.models import checked
from framefree_shared.presentation.result import Result


@contextmanager
def until_stopped() -> Iterator[None]:
    """Treat Ctrl-C or SIGTERM as a server's normal end, and not as an error."""
    try:
        yield
    except KeyboardInterrupt:
        logs.log.info("Stopped.", extra={"event": "stopped"})


def broker(folder: o.Folder, log: o.Log = "text", heartbeat: o.Heartbeat = None) -> None:
    """Start Mosquitto from the broker's folder."""
    logs.set_up_server(log, heartbeat)
    with until_stopped():
        run_mosquitto(folder, heartbeat)


def source(
    folder: o.Folder,
    state: o.State = None,
    replay: o.Replay = None,
    scenario: o.Scenario = None,
    axis_error: o.AxisError = None,
    frames: o.Frames = None,
    seed: o.Seed = None,
    counts: o.Counts = None,
    time: o.Time = None,
    sheet: o.Sheet = None,
    outcomes: o.Outcomes = None,
    angles: o.Angles = None,
    missing: o.Missing = None,
    bit_order: o.BitOrder = None,
    totals: o.Totals = None,
    timeout: o.Timeout = None,
    log: o.Log = "text",
    heartbeat: o.Heartbeat = None,
) -> None:
    """Serve simulated or replayed light."""
    light = LightOptions(state, replay, choices_of(locals()), axis_error, scenario)
    logs.set_up_server(log, heartbeat)
    node = checked(NodeOptions, frames=frames, seed=seed, timeout_s=timeout, heartbeat=heartbeat)
    with until_stopped():
        run_blocking(
            with_new_keys(folder, lambda: serve_source(folder, light, node, logs.announce))
        )


def bob(
    folder: o.Folder,
    frames: o.Frames = None,
    axes: o.Axes = None,
    seed: o.Seed = None,
    record: o.Record = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
    history: o.HistoryFile = None,
    timeout: o.Timeout = None,
    log: o.Log = "text",
    heartbeat: o.Heartbeat = None,
) -> None:
    """Answer Alice's runs as Bob or a further party, and tell each verdict and check."""
    logs.set_up_server(log, heartbeat)
    node = checked(
        NodeOptions, frames=frames, axes=axes, seed=seed, timeout_s=timeout, heartbeat=heartbeat
    )
    recorder = Recording(record, overwrite).recorder()

    def show(result: Result) -> None:
        result = with_flags(result)
        if logs.is_structured():
            fields = {
                "event": "verdict",
                "link": "/".join(result.signed_by),
                "verdict": result.verdict,
            }
            logs.log.info("%s", result.reason, extra=fields | {"warnings": result.warnings})
        if json or not logs.is_structured():
            (print_json if json else print_verdict_line)(result)

    serve = partial(
        follow_from_folder, folder, node, recorder, logs.announce, show, logs.log_checkup, history
    )
    with until_stopped():
        run_blocking(with_new_keys(folder, serve))


def demo_broker(port: int) -> None:
    """The demo's own broker, on loopback."""
    from framefree_broker.mqtt.embedded import embedded_broker  # only this process needs amqtt

    logs.set_up_server("text", None)

    async def serve() -> None:
        async with embedded_broker(port):
            logs.announce("broker")
            await asyncio.Event().wait()

    with until_stopped():
        run_blocking(serve())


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
