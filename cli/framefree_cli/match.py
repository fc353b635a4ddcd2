"""`framefree match`: the clock relation and the coincidences of two time-tag files."""

import json as json_text
from pathlib import Path
from typing import Annotated, Any

import typer

from framefree_cli import options as o
from framefree_node.jobs.match import TagFile, match_files
from framefree_node.options import picoseconds
from framefree_shared.spelling import as_flags

File = Annotated[Path, typer.Argument(help="A file of time tags.")]
Format = Annotated[str | None, typer.Option(metavar="F", help="If it cannot be recognised.")]
Tick = Annotated[
    str | None, typer.Option(metavar="TIME", help="The unit of text, .npy, quTAG or ID800 files.")
]
Channels = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="Use only these, as in 1,2 or, with labels, 1=H,2=V."),
]


def match(
    context: typer.Context,
    a: File,
    b: File,
    window: o.Window = None,
    offset: o.Offset = None,
    offset_within: o.OffsetWithin = None,
    drift_ppm: o.DriftPpm = None,
    drift_within_ppm: o.DriftWithinPpm = None,
    channels_a: Channels = None,
    channels_b: Channels = None,
    format_a: Format = None,
    format_b: Format = None,
    tick_a: Tick = None,
    tick_b: Tick = None,
    table: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write a count table for analyze.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the peak, as PNG, PDF or SVG.")
    ] = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Find the clock relation and the coincidences of two time-tag files."""
    first = TagFile(a, channels_a, format_a, picoseconds(tick_a, "--tick-a"))
    second = TagFile(b, channels_b, format_b, picoseconds(tick_b, "--tick-b"))
    window_ps, declared = picoseconds(window, "--window"), o.declared_clocks(context.params)
    found = match_files(first, second, window_ps, declared, table, plot, overwrite)
    report = found.to_dict() | {"warnings": list(map(as_flags, found.warnings))}
    report["reason"] = found.reason and as_flags(found.reason)
    print(json_text.dumps(report, allow_nan=False) if json else _in_words(report))
    raise typer.Exit(0 if found.locked else 1)


def _in_words(report: dict[str, Any]) -> str:
    lines = [report["reason"]]
    if report["locked"]:
        lines = [
            f"Locked. At A's first tag B reads {report['offset_ps']:+,} ps, "
            f"and drifts {report['drift_ppm']:+.4f} ppm.",
            f"{report['coincidences']:,} coincidences in {report['locked_s']:.4g} s, "
            f"within a window of {report['window_ps'] / 1000:.3g} ns. "
            f"About {report['accidentals']:,.0f} are accidental.",
            f"{report['double_clicks']:.2%} hold a double click, with a random outcome.",
        ]
    if period_ps := report["pump_period_ps"]:
        lines.append(
            f"The pump is pulsed, at {1e6 / period_ps:.5g} MHz. Side teeth give the accidentals."
        )
    if report["unlocked_s"]:
        lines.append(f"The lock was lost for {report['unlocked_s']:.3g} s, which were left out.")
    for name in "ab":
        side = report[name]
        for channel, clicks in side["clicks"].items():
            delay = f", delay {side['delays_ps'][channel]:+,} ps" if report["locked"] else ""
            delay = ", a marker" if channel in side["markers_hz"] else delay
            lines.append(f"  {name.upper()} channel {channel}: {clicks:,} clicks{delay}")
        if side["hold_off_ps"]:
            lines.append(
                f"  {name.upper()} is held off for {side['hold_off_ps']:,} ps after each click"
            )
    return "\n".join(lines + [f"Warning: {warning}" for warning in report["warnings"]])
