"""`framefree match`: the clock relation and the coincidences of two time-tag files."""

import json as json_text
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from framefree_cli import options as o
from framefree_node.options import picoseconds
from framefree_shared.errors import InputError, quoted
from framefree_shared.files import check_new_file, file_errors
from framefree_shared.formats.tags import read_tags
from framefree_shared.timing.clicks import Clicks
from framefree_shared.timing.detectors import MOST_DEAD_SHARE
from framefree_shared.timing.recordings import (
    SAMPLE_REACH_WINDOWS,
    Matched,
    Stream,
    match_recordings,
)

# Shares of the coincidences with a double click: worth a warning, and too many for a table.
_NOTABLE_DOUBLES, _MOST_DOUBLES = 0.01, 0.05

File = Annotated[Path, typer.Argument(help="A file of time tags.")]
Format = Annotated[str | None, typer.Option(metavar="F", help="If it cannot be recognised.")]
Tick = Annotated[
    str | None, typer.Option(metavar="TIME", help="The unit of text or .npy. [default: 1ps]")
]
Channels = Annotated[
    str | None,
    typer.Option(metavar="LIST", help="Use only these, as in 1,2 or, with labels, 1=H,2=V."),
]


@dataclass(frozen=True)
class _Side:
    stream: Stream
    labels: dict[int, str]


def match(
    a: File,
    b: File,
    window: o.Window = None,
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
    window_ps = picoseconds(window, "--window")
    if window_ps is not None and not 2 <= window_ps <= 1e6:
        raise InputError("--window must be from 2ps to 1us.")
    sides = [
        _side(a, format_a, tick_a, channels_a, "a"),
        _side(b, format_b, tick_b, channels_b, "b"),
    ]
    if table and not all(side.labels and all(side.labels.values()) for side in sides):
        raise InputError(
            "--table needs each channel's label: add --channels-a 1=H,2=V and --channels-b."
        )
    shared = set(sides[0].labels) & set(sides[1].labels)
    if table and shared and a.exists() and b.exists() and a.samefile(b):
        raise InputError(
            f"Channel {min(shared)} of one file is on both sides. Name the other lab's file."
        )
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{plot}: --plot needs a name that ends in .png, .pdf or .svg.")
    for option, path in (("table", table), ("plot", plot)):
        if path:
            check_new_file(path, option, overwrite)

    matched = match_recordings(sides[0].stream, sides[1].stream, round(window_ps or 0) or None)
    if table and matched and (cause := _unfit_for_verdict(matched, sides)):
        raise InputError(f"No table is written. {cause[0]}")
    report = _report(matched, sides)
    if matched and table:
        _write_table(table, matched, sides)
    if matched and plot:
        _draw(plot, matched)
    print(json_text.dumps(report, allow_nan=False) if json else _in_words(report))
    raise typer.Exit(0 if matched else 1)


def _side(path: Path, kind: str | None, tick: str | None, channels: str | None, name: str) -> _Side:
    labels = {}
    for item in channels.split(",") if channels is not None else ():
        found = re.fullmatch(r"\s*(\d\d?)\s*(?:=\s*([HVDARLPM]))?\s*", item.upper())
        if found is None or int(found[1]) in labels:
            raise InputError(
                f"--channels-{name}: {quoted(item)} is not a new channel such as 1 or 1=H."
            )
        labels[int(found[1])] = found[2] or ""
    if len(named := list(filter(None, labels.values()))) > len(set(named)):
        raise InputError(f"--channels-{name}: two channels have one label. Give each its own.")
    tick_ps = picoseconds(tick, f"--tick-{name}")

    def pieces() -> Iterator[Clicks]:
        unseen = set(labels)
        for piece in read_tags(path, kind, tick_ps):
            unseen -= set(np.unique(piece.channels).tolist()) if unseen else set()
            yield piece[np.isin(piece.channels, list(labels))] if labels else piece
        # Zeros from a channel that does not exist would look like perfect correlation.
        if unseen:
            raise InputError(
                f"{path}: it has no click on channel {min(unseen)}. Correct --channels-{name}."
            )

    return _Side(Stream(pieces(), seed=ord(name)), labels)


def _unfit_for_verdict(matched: Matched, sides: list[_Side]) -> list[str]:
    """Return the reasons, if any, why these counts could imitate entanglement."""
    causes = [
        f"The detectors of {name} are saturated, which can imitate correlation. Use less light."
        for name, side in zip("AB", sides, strict=True)
        if side.stream.dead_share > MOST_DEAD_SHARE
    ]
    if matched.window_ps < matched.least_window_ps:
        causes.append(
            "The window cuts into the peak, which can imitate correlation. Give a --window of at "
            f"least {matched.least_window_ps}ps."
        )
    if matched.double_share > _MOST_DOUBLES:
        causes.append(
            f"{matched.double_share:.1%} of the coincidences hold a double click, and a verdict "
            f"allows {_MOST_DOUBLES:.0%}: it assumes one photon a side. Turn the source down."
        )
    return causes


def _report(matched: Matched | None, sides: list[_Side]) -> dict[str, Any]:
    warnings = _unfit_for_verdict(matched, sides) if matched else []
    if matched and _NOTABLE_DOUBLES < matched.double_share <= _MOST_DOUBLES:
        warnings.append(
            f"{matched.double_share:.1%} of the coincidences hold a double click, so the light "
            "often has several photons a side, where a verdict assumes one. Turn the source down."
        )
    report: dict[str, Any] = {
        "locked": matched is not None,
        "offset_ps": matched and matched.clock.offset_ps,
        "drift_ppm": matched and 1e6 * matched.clock.drift,
        "coincidences": int(matched.counts.sum()) if matched else 0,
        "accidentals": matched.accidentals if matched else 0.0,
        "double_clicks": matched.double_share if matched else 0.0,
        "window_ps": matched and matched.window_ps,
        "locked_s": matched.locked_ps / 1e12 if matched else 0.0,
        "unlocked_s": matched.unlocked_ps / 1e12 if matched else 0.0,
    }
    for number, (name, side) in enumerate(zip("ab", sides, strict=True)):
        used = np.flatnonzero(side.stream.seen).tolist()
        report[name] = {
            "events": side.stream.events,
            "clicks": {str(channel): int(side.stream.seen[channel]) for channel in used},
            "delays_ps": {str(channel): side.stream.delays_ps[channel] for channel in used},
            "hold_off_ps": side.stream.hold_off_ps,
        }
        warnings += [
            f"Channel {channel} of {name.upper()} showed no peak, so its delay is unknown "
            "and its pairs may be missed."
            for channel in used
            if matched and (number, channel) in matched.unlinked
        ]
    return report | {"warnings": warnings}


def _in_words(report: dict[str, Any]) -> str:
    lines = [
        "No lock: no coincidence peak shows in the first 9 s. Check that the recordings began "
        "within a second of each other, and their unit. It takes some 100 pairs/s, and 3% of the "
        "clicks."
    ]
    if report["locked"]:
        lines = [
            f"Locked. At A's first tag B reads {report['offset_ps']:+,} ps, "
            f"and drifts {report['drift_ppm']:+.4f} ppm.",
            f"{report['coincidences']:,} coincidences in {report['locked_s']:.4g} s, "
            f"within a window of {report['window_ps'] / 1000:.3g} ns. "
            f"About {report['accidentals']:,.0f} are accidental.",
            f"{report['double_clicks']:.2%} hold a double click, with a random outcome.",
        ]
    if report["unlocked_s"]:
        lines.append(f"The lock was lost for {report['unlocked_s']:.3g} s, which were left out.")
    for name in "ab":
        side = report[name]
        for channel, clicks in side["clicks"].items():
            delay = f", delay {side['delays_ps'][channel]:+,} ps" if report["locked"] else ""
            lines.append(f"  {name.upper()} channel {channel}: {clicks:,} clicks{delay}")
        if side["hold_off_ps"]:
            lines.append(
                f"  {name.upper()} is held off for {side['hold_off_ps']:,} ps after each click"
            )
    return "\n".join(lines + [f"Warning: {warning}" for warning in report["warnings"]])


def _write_table(path: Path, matched: Matched, sides: list[_Side]) -> None:
    rows = [
        f"{label_a}{label_b},{matched.counts[a, b]},{a},{b}\n"
        for a, label_a in sides[0].labels.items()
        for b, label_b in sides[1].labels.items()
    ]
    with file_errors(path, "write"):
        path.write_text("projection,count,channel_a,channel_b\n" + "".join(rows), encoding="utf-8")


def _draw(path: Path, matched: Matched) -> None:
    from matplotlib.figure import Figure  # slow to import

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes, window_ns = figure.subplots(), matched.window_ps / 1000
    reach_ns = SAMPLE_REACH_WINDOWS * window_ns
    axes.axvspan(
        -window_ns / 2,
        window_ns / 2,
        color="#E69F00",
        alpha=0.2,
        label=f"window, {window_ns:.3g} ns",
    )
    axes.hist(matched.samples_ps / 1000, 96, range=(-reach_ns, reach_ns), log=True, color="#0072B2")
    axes.set(
        xlabel="B after A, with clocks and delays taken out (ns)", ylabel="pairs of clicks a bin"
    )
    axes.set_title(f"{int(matched.counts.sum()):,} coincidences (the picture shows the earliest)")
    axes.legend(frameon=False)
    with file_errors(path, "write"):
        figure.savefig(path, dpi=110)
