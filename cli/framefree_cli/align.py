"""The command `align`, and its live view."""

import json as json_text
import sys
from contextlib import nullcontext
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console, Group, RenderableType
from rich.live import Live
from rich.table import Table
from rich.text import Text

from framefree_alice.alignment.over_network import Progress
from framefree_cli import flags
from framefree_cli.output import reader_may_leave
from framefree_node.jobs.align import align_from_folder
from framefree_node.options import NodeOptions
from framefree_shared.channel.loops import run_blocking
from framefree_shared.config.health import AlarmThresholds, AlignOptions
from framefree_shared.models import checked
from framefree_shared.options import DeclaredClocks, SimulationOptions
from framefree_shared.spelling import as_flags

_WIDTH, _LIVE_TRIALS = 30, 10


def align(
    folder: flags.Folder,
    aims: AlignOptions,
    clocks: DeclaredClocks,
    link: flags.Link = None,
    critical: Annotated[
        float | None,
        typer.Option(metavar="RATE", help="Above this at best, it is depolarised. [default: 0.11]"),
    ] = None,
    seed: Annotated[int | None, flags.flag(SimulationOptions, "seed")] = None,
    timeout_s: flags.Timeout = None,
    json: flags.Json = False,
) -> None:
    """Set a link's polarisation controller for the least error rate. Exit 1 if that fails."""
    node = checked(NodeOptions, seed=seed, timeout_s=timeout_s, clocks=clocks)
    show_alignment(folder, link, aims, checked(AlarmThresholds, critical=critical), node, json)


def show_alignment(
    folder: Path,
    link: str | None,
    aims: AlignOptions,
    thresholds: AlarmThresholds,
    node: NodeOptions,
    as_json: bool,
) -> None:
    """Align a link, print the result, and exit with its status."""
    console, trials = Console(highlight=False), list[Progress]()
    is_live = console.is_terminal and not as_json
    live = Live(console=console, transient=True, auto_refresh=False) if is_live else None

    def watch(progress: Progress) -> None:
        trials.append(progress)
        if live:
            live.update(
                Group(_trial_table(trials), Text(), _drive_bars(progress), Text("\n")), refresh=True
            )

    aligning = align_from_folder(folder, link, aims, thresholds, node, watch)
    try:
        with live or nullcontext():
            alignment = run_blocking(aligning)
    except BaseException:
        if trials:
            notice = (
                f"Cut short. {trials[-1].owner} puts the controller back to the best drive known."
            )
            print(notice, file=sys.stderr)
        raise
    advice = as_flags(alignment.advice)
    with reader_may_leave():
        if as_json:
            fields = alignment.to_dict() | {"advice": advice}
            print(json_text.dumps(fields, allow_nan=False), flush=True)
        else:
            if trials:
                console.print(_drive_bars(trials[-1]._replace(drive=alignment.drive)), Text())
            style = "bold green" if alignment.aligned else "bold yellow"
            console.print(Text(alignment.outcome.upper(), style))
            print(f"{alignment.summary} {advice}".strip(), flush=True)
    raise typer.Exit(0 if alignment.aligned else 1)


def _trial_table(trials: list[Progress]) -> Table:
    """Return the latest trials. Some are beside the best drive on purpose, to locate it."""
    table = Table("trial", "pairs so far", "QBER there", box=None, pad_edge=False)
    for column in table.columns:
        column.justify = "right"
    table.add_column()
    for number, trial in list(enumerate(trials, start=1))[-_LIVE_TRIALS:]:
        qber = "" if trial.qber is None else f"{trial.qber:.0%}"
        bar = Text("#" * round(2 * _WIDTH * min(trial.qber or 0, 0.5)), style="cyan")
        table.add_row(str(number), f"{trial.pairs:,}", qber, bar)
    return table


def _drive_bars(progress: Progress) -> RenderableType:
    """Return each channel's drive, drawn within its range."""
    grid = Table.grid(padding=(0, 1))
    for justify in ("left", "right", "right", "left", "left"):
        grid.add_column(justify=justify)
    for number, (value, (low, high)) in enumerate(
        zip(progress.drive, progress.ranges, strict=True)
    ):
        before = round((_WIDTH - 1) * (value - low) / (high - low))
        bar = Text(f"[{'.' * before}o{'.' * (_WIDTH - 1 - before)}]", style="cyan")
        grid.add_row(f"channel {number + 1}", f"{value:.4g}", f"   {low:g}", bar, f"{high:g}")
    return Group(Text(f"The controller at {progress.owner}", style="bold"), grid)
