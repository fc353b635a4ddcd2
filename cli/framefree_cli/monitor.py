"""The commands `monitor` and `export`."""

import sys
import time
from pathlib import Path
from typing import Annotated

from typer import Option

from framefree_cli import flags
from framefree_cli.check import health_json
from framefree_cli.logs import (
    ServerOptions,
    announce,
    is_structured,
    log_checkup,
    set_up_server,
    until_stopped,
)
from framefree_cli.output import reader_may_leave
from framefree_monitor.checkup import Checkup
from framefree_monitor.export import csv_pieces, has_checks
from framefree_monitor.nagios import text_of
from framefree_node.folder import node_in
from framefree_node.monitored_links import history_path, shown_link
from framefree_node.options import NodeOptions, number_of_runs
from framefree_node.service.monitor import monitor_from_folder
from framefree_node.service.scheduler import MonitorOptions
from framefree_shared.channel.loops import run_blocking
from framefree_shared.config.health import AlarmThresholds, AlignConfig, MonitorConfig
from framefree_shared.config.node import WatchingConfig
from framefree_shared.models import checked
from framefree_shared.options import DeclaredClocks, SimulationOptions


def monitor(
    folder: flags.Folder,
    schedule: MonitorConfig,
    aligning: AlignConfig,
    thresholds: AlarmThresholds,
    clocks: DeclaredClocks,
    simulation: SimulationOptions,
    server: ServerOptions,
    history: flags.HistoryFile = None,
    runs: Annotated[int | None, Option(metavar="N", help="Stop after N rounds.")] = None,
    json: flags.Json = False,
) -> None:
    """Keep checking links, with a history, a dashboard, metrics and signed statuses."""
    set_up_server(server)
    node = checked(NodeOptions, **simulation.given, heartbeat=server.heartbeat, clocks=clocks)
    rounds = None if runs is None else number_of_runs(runs)
    watch(folder, MonitorOptions(schedule, thresholds, aligning, node, history, rounds), json)


def watch(folder: Path, options: MonitorOptions, as_json: bool) -> None:
    """Run the monitor until it ends or is stopped, and print or log each check."""

    def show(checkup: Checkup) -> None:
        if is_structured():
            log_checkup(checkup)
        if as_json:
            print(health_json(checkup), flush=True)
        elif not is_structured():
            print(time.strftime("%H:%M:%S"), checkup.status.upper(), text_of(checkup), flush=True)

    with reader_may_leave(), until_stopped():
        run_blocking(monitor_from_folder(folder, options, announce, show))


def export(
    folder: flags.Folder, link: flags.Link = None, history: flags.HistoryFile = None
) -> None:
    """Print a monitor's history as CSV."""
    node = node_in(folder, WatchingConfig)
    path = history_path(node, history)
    if link and not has_checks(path, link):  # a link that is gone still has its history
        link = shown_link(node, link).key
    with reader_may_leave():
        for piece in csv_pieces(path, link):
            sys.stdout.buffer.write(piece.encode())
        sys.stdout.buffer.flush()
