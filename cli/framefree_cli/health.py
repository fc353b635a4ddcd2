"""The commands about a link's health: `check`, `monitor` and `export`."""

import json as json_text
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, NoReturn

import typer
from typer import Option
from typer.core import TyperCommand

from framefree_cli import options as o
from framefree_cli.logs import announce, is_structured, log_checkup, set_up_server
from framefree_cli.output import reader_may_leave, with_flags
from framefree_cli.servers import until_stopped
from framefree_monitor.checkup import STATUSES, Checkup
from framefree_monitor.export import csv_pieces, has_checks
from framefree_monitor.fetching import fetched_checkup
from framefree_monitor.health import health_of
from framefree_monitor.nagios import details_of, line_of, plain_line, text_of
from framefree_node.folder import node_in
from framefree_node.jobs.check import check_from_folder
from framefree_node.jobs.lead import Recording
from framefree_node.monitored_links import history_path, latest_checkup, shown_link
from framefree_node.options import NodeOptions, Overrides, number_of_runs
from framefree_node.service.monitor import monitor_from_folder
from framefree_node.service.scheduler import MonitorOptions
from framefree_shared.channel.loops import run_blocking
from framefree_shared.config.node import WatchingConfig
from framefree_shared.errors import FramefreeError, InputError, quoted
from framefree_shared.models import checked
from framefree_shared.presentation.result import Result
from framefree_shared.spelling import as_flags

_UNKNOWN = STATUSES.index("unknown")


def _error_rate(text: str) -> float:
    """Parse 0.05, 5% or 5. The last is in the unit of the performance data, as Nagios expects."""
    try:
        value = float(text.strip().removesuffix("%"))
    except ValueError:
        raise typer.BadParameter(f"{quoted(text)} is no error rate such as 5%") from None
    return value / 100 if "%" in text or value >= 1 else value


def _rate(*flags: str, help: str) -> Any:
    return Option(*flags, metavar="RATE", parser=_error_rate, help=help)


Warn = Annotated[
    float | None, _rate("--warning", "-w", help="Warn above this error rate. [default: 5%]")
]
Critical = Annotated[
    float | None,
    _rate("--critical", "-c", help="Critical if even realignment leaves more. [default: 11%]"),
]
CriticalRaw = Annotated[
    float | None, _rate("--critical-raw", help="Critical above this, even if realignment helps.")
]
Limit = Annotated[
    float | None,
    Option("--timeout", "-t", metavar="SECONDS", help="The most that a check takes. [default: 50]"),
]
Name = Annotated[str | None, Option(metavar="TEXT", help="What to call the link.")]
Compensator = Annotated[
    str | None,
    Option(metavar="Q,H,Q", help="The follower's compensator, as it stands, in degrees."),
]


class Plugin(TyperCommand):
    """A command that reports usage errors as "unknown", as a Nagios plugin should.

    To Nagios, the usual exit status of a usage error would mean "critical".
    """

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        as_json = "--json" in args
        try:
            return super().parse_args(ctx, args)
        except Exception as error:
            if not hasattr(error, "format_message"):  # as after --help
                raise
            _give_up(
                f"{error.format_message().rstrip('.')}. See `framefree check --help`.", as_json
            )


def check(
    context: typer.Context,
    folder: Annotated[
        Path | None, typer.Argument(metavar="FOLDER", help="This node's folder, unless --url.")
    ] = None,
    link: o.Link = None,
    warning: Warn = None,
    critical: Critical = None,
    critical_raw: CriticalRaw = None,
    timeout: Limit = None,
    latest: Annotated[bool, Option("--latest", help="Give the monitor's last result.")] = False,
    url: Annotated[
        str | None,
        Option(metavar="ADDRESS", help="Read that result from this dashboard. It needs no keys."),
    ] = None,
    name: Name = None,
    compensator: Compensator = None,
    pairs: o.Pairs = None,
    alpha: o.Alpha = None,
    tolerance: o.Tolerance = None,
    detector_ratio: o.DetectorRatio = None,
    offset: o.Offset = None,
    offset_within: o.OffsetWithin = None,
    drift_ppm: o.DriftPpm = None,
    drift_within_ppm: o.DriftWithinPpm = None,
    frames: o.Frames = None,
    seed: o.Seed = None,
    history: o.HistoryFile = None,
    record: o.Record = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
    verbose: Annotated[
        int,
        Option(
            "--verbose",
            "-v",
            count=True,
            help="Add a line for each figure.",
            metavar="",
            show_default=False,
        ),
    ] = 0,
    _version: o.Version = False,
) -> None:
    """Judge a link once, as a Nagios plugin: 0 ok, 1 warning, 2 critical, 3 unknown."""
    with _unknown_on_error(json):
        thresholds, result = _thresholds(context.params), None
        clocks = o.declared_clocks(context.params)
        if url and (folder or history):
            raise InputError("--url reads from a dashboard. Leave out FOLDER and --history.")
        judging = thresholds | ({"timeout_s": None} if url else {})
        unused = (*judging.values(), *clocks.model_dump().values(), frames, seed, record)
        if (latest or url) and any(given is not None for given in unused):
            flag = "--url" if url else "--latest"
            raise InputError(f"{flag} measures nothing. Give the other options to the monitor.")
        if url:
            checkup = fetched_checkup(url, link, timeout)
        elif folder is None:
            raise InputError("Give a node's FOLDER, or --url. See `framefree check --help`.")
        elif latest:
            checkup = latest_checkup(folder, link, history)
        else:
            node = checked(NodeOptions, frames=frames, seed=seed, clocks=clocks)
            recorder = Recording(record, overwrite).recorder()
            checkup, result = run_blocking(
                check_from_folder(folder, link, thresholds, node, history, recorder)
            )
    checkup, result = checkup.with_flags(), result and with_flags(result)
    print(_as_json(checkup, result) if json else line_of(checkup))
    for line in details_of(checkup) if verbose and not json else ():
        print(line)
    raise typer.Exit(STATUSES.index(checkup.status))


def monitor(
    context: typer.Context,
    folder: o.Folder,
    every: Annotated[
        float | None,
        Option(metavar="SECONDS", help="From one round of checks to the next. [default: 300]"),
    ] = None,
    host: Annotated[
        str | None, Option(metavar="H", help="Where the dashboard listens. [default: 127.0.0.1]")
    ] = None,
    port: Annotated[
        int | None, Option(metavar="P", help="Its port; 0 takes a free one. [default: 9642]")
    ] = None,
    history: o.HistoryFile = None,
    keep_days: Annotated[
        float | None, Option(metavar="N", help="Drop older checks. [default: 400]")
    ] = None,
    runs: Annotated[int | None, Option(metavar="N", help="Stop after N rounds.")] = None,
    align: Annotated[
        bool, Option("--align", help="Also keep each link aligned, with its controller.")
    ] = False,
    max_share: Annotated[
        float | None,
        Option(metavar="SHARE", help="The most of all pairs that this discloses. [default: 0.1]"),
    ] = None,
    max_pairs: o.MaxPairs = None,
    signs: o.Signs = None,
    warning: Warn = None,
    critical: Critical = None,
    critical_raw: CriticalRaw = None,
    timeout: Limit = None,
    name: Name = None,
    compensator: Compensator = None,
    pairs: o.Pairs = None,
    alpha: o.Alpha = None,
    tolerance: o.Tolerance = None,
    detector_ratio: o.DetectorRatio = None,
    offset: o.Offset = None,
    offset_within: o.OffsetWithin = None,
    drift_ppm: o.DriftPpm = None,
    drift_within_ppm: o.DriftWithinPpm = None,
    frames: o.Frames = None,
    seed: o.Seed = None,
    json: o.Json = False,
    log: o.Log = "text",
    heartbeat: o.Heartbeat = None,
) -> None:
    """Keep checking links, with a history, a dashboard, metrics and signed statuses."""
    set_up_server(log, heartbeat)
    options = MonitorOptions(
        schedule={
            "every_s": every,
            "host": host,
            "port": port,
            "keep_days": keep_days,
            "align": align or None,
        },
        thresholds=_thresholds(context.params),
        node=checked(
            NodeOptions,
            frames=frames,
            seed=seed,
            heartbeat=heartbeat,
            clocks=o.declared_clocks(context.params),
        ),
        history=history,
        rounds=None if runs is None else number_of_runs(runs),
        aligning={"max_share": max_share, "max_pairs": max_pairs, "signs": signs},
    )
    watch(folder, options, json)


def watch(folder: Path, options: MonitorOptions, as_json: bool) -> None:
    """Run the monitor until it ends or is stopped, and print or log each check."""

    def show(checkup: Checkup) -> None:
        if is_structured():
            log_checkup(checkup)
        if as_json:
            print(_as_json(checkup), flush=True)
        elif not is_structured():
            print(time.strftime("%H:%M:%S"), checkup.status.upper(), text_of(checkup), flush=True)

    with reader_may_leave(), until_stopped():
        run_blocking(monitor_from_folder(folder, options, announce, show))


def export(folder: o.Folder, link: o.Link = None, history: o.HistoryFile = None) -> None:
    """Print a monitor's history as CSV."""
    node = node_in(folder, WatchingConfig)
    path = history_path(node, history)
    if link and not has_checks(path, link):  # a link that is gone still has its history
        link = shown_link(node, link).key
    with reader_may_leave():
        for piece in csv_pieces(path, link):
            sys.stdout.buffer.write(piece.encode())
        sys.stdout.buffer.flush()


def _thresholds(given: dict[str, Any]) -> Overrides:
    angles = None if given["compensator"] is None else _angles(given["compensator"])
    own = {
        "timeout_s": given["timeout"],
        "tolerance_deg": given["tolerance"],
        "compensator_deg": angles,
    }
    names = ("name", "warning", "critical", "critical_raw", "pairs", "alpha", "detector_ratio")
    return {name: given[name] for name in names} | own


def _angles(text: str) -> list[float]:
    try:
        first, half, last = map(float, text.split(","))
    except ValueError:
        cure = "needs three angles, as in 10,45.5,0"
        raise InputError(f"--compensator is {quoted(text)}, but {cure}.") from None
    return [first, half, last]


def _as_json(checkup: Checkup, result: Result | None = None) -> str:
    return json_text.dumps(health_of(checkup, result).to_dict(), allow_nan=False)


@contextmanager
def _unknown_on_error(as_json: bool) -> Iterator[None]:
    try:
        yield
    except FramefreeError as error:
        _give_up(as_flags(str(error)), as_json)


def _give_up(cause: str, as_json: bool) -> NoReturn:
    found = {"status": "unknown", "diagnosis": "unknown", "summary": cause, "advice": ""}
    run: dict[str, object] = {
        "verdict": "inconclusive",
        "reason": cause,
        "warnings": [],
        "light": None,
        "link": None,
    }
    print(json_text.dumps(found | run) if as_json else plain_line("unknown", cause))
    raise typer.Exit(_UNKNOWN)
