"""The commands that serve until they are stopped."""

import asyncio
import os
import signal
import sys
import threading
from contextlib import suppress
from typing import NoReturn

from framefree.channel.loops import run_blocking
from framefree.files.columns import Choices
from framefree_api._nodes import follow_from, shine_from
from framefree_api._options import LightOptions, NodeOptions, checked
from framefree_api._series import Recording
from framefree_broker.mosquitto import run_mosquitto
from framefree_cli import options as o
from framefree_cli.output import print_json, print_verdict_line

READY = "is ready"


def broker(folder: o.Folder) -> None:
    """Start Mosquitto from the broker's folder."""
    with suppress(KeyboardInterrupt):
        run_mosquitto(folder)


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
    timeout: o.Timeout = None,
) -> None:
    """Serve simulated or replayed light."""
    light = LightOptions(state, replay, Choices(counts, time, sheet), axis_error, scenario)
    node = checked(NodeOptions, frames=frames, seed=seed, timeout_s=timeout)
    with suppress(KeyboardInterrupt):
        run_blocking(shine_from(folder, light, node, _announce))


def bob(
    folder: o.Folder,
    frames: o.Frames = None,
    axes: o.Axes = None,
    seed: o.Seed = None,
    record: o.Record = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
    timeout: o.Timeout = None,
) -> None:
    """Answer Alice's runs as Bob or a further party, and print each verdict."""
    node = checked(NodeOptions, frames=frames, axes=axes, seed=seed, timeout_s=timeout)
    recorder = Recording(record, overwrite).recorder()
    show = print_json if json else print_verdict_line
    with suppress(KeyboardInterrupt):
        run_blocking(follow_from(folder, node, recorder, _announce, show))


def demo_broker(port: int) -> None:
    """The demo's own broker, on loopback."""
    from framefree_broker.embedded import embedded_broker  # only this process needs amqtt

    async def serve() -> None:
        async with embedded_broker(port):
            _announce("broker")
            await asyncio.Event().wait()

    with suppress(KeyboardInterrupt):
        run_blocking(serve())


def stop_when_stdin_closes() -> None:
    """Ties this process to its parent on every platform, even if the parent is killed."""

    def watch() -> NoReturn:
        while os.read(0, 1024):
            pass
        os._exit(0)

    # Ctrl-C reaches the whole process group, but only the parent should act on it.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def _announce(name: str) -> None:
    print(f"{name} {READY}. Ctrl-C stops it.", file=sys.stderr, flush=True)
