"""Finds the clock relation and the coincidences of two time-tag files."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from framefree_node.options import MatchOptions
from framefree_shared.errors import InputError, quoted
from framefree_shared.files import check_new_file, file_errors
from framefree_shared.formats.tags import read_tags
from framefree_shared.options import DeclaredClocks
from framefree_shared.progress import doing
from framefree_shared.timing.clicks import Clicks
from framefree_shared.timing.delays import MAX_DELAY_PS
from framefree_shared.timing.detectors import MOST_DEAD_SHARE
from framefree_shared.timing.lock_search import in_vain
from framefree_shared.timing.openings import Searched
from framefree_shared.timing.ranges import SHARED_TAGGER
from framefree_shared.timing.recorded_link import SAMPLE_REACH_WINDOWS, Matched, match_recordings
from framefree_shared.timing.recording import Stream

# Shares of the coincidences with a double click: worth a warning, and too many for a table.
_NOTABLE_DOUBLES, _MOST_DOUBLES = 0.01, 0.05

Channels = str | Iterable[int] | Mapping[int, str]  # as "1=H,2=V", [1, 2] or {1: "H", 2: "V"}


@dataclass(frozen=True)
class TagFile:
    """One lab's file of time tags, and what the user says of it."""

    path: Path
    channels: Channels | None = None
    format: str | None = None
    tick_ps: float | None = None


@dataclass(frozen=True, kw_only=True)
class Match:
    """What two time-tag files have in common. Its attributes are the keys of the command's JSON.

    `offset_ps` is B's clock reading minus A's, at A's first tag, and `drift_ppm` is positive when
    B runs fast. They and `window_ps` are None unless `locked`; `reason` then says what was
    searched, and what may help. `a` and `b` describe each file.
    """

    locked: bool
    offset_ps: int | None
    drift_ppm: float | None
    coincidences: int
    accidentals: float = field(repr=False)
    double_clicks: float = field(repr=False)
    window_ps: int | None = field(repr=False)
    locked_s: float = field(repr=False)
    unlocked_s: float = field(repr=False)
    pump_period_ps: float | None = field(default=None, repr=False)
    reason: str | None = field(default=None, repr=False)
    a: dict[str, Any] = field(repr=False)
    b: dict[str, Any] = field(repr=False)
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `framefree match --json` prints."""
        return asdict(self)


@dataclass(frozen=True)
class _Side:
    stream: Stream
    labels: dict[int, str]
    warnings: list[str]  # filled while the file is read


def match_files(
    path_a: Path, path_b: Path, options: MatchOptions, declared: DeclaredClocks, overwrite: bool
) -> Match:
    """Match two files, and write the table and the plot if they are asked for."""
    a = TagFile(path_a, options.channels_a, options.format_a, options.tick_a_ps)
    b = TagFile(path_b, options.channels_b, options.format_b, options.tick_b_ps)
    window_ps, table, plot = options.window_ps, options.table, options.plot
    with doing("Reading the time tags"):
        sides = [_side(a, "a"), _side(b, "b")]
    if table and not all(side.labels and all(side.labels.values()) for side in sides):
        raise InputError(
            "`table` needs each channel's label: add `channels_a='1=H,2=V'` and `channels_b`."
        )
    shared = set(sides[0].labels) & set(sides[1].labels)
    is_one_file = a.path.exists() and b.path.exists() and a.path.samefile(b.path)
    if is_one_file and declared == DeclaredClocks():
        declared = SHARED_TAGGER
    if table and shared and is_one_file:
        raise InputError(
            f"Channel {min(shared)} of one file is on both sides. Name the other lab's file."
        )
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{plot}: `plot` needs a name that ends in .png, .pdf or .svg.")
    for option, path in (("table", table), ("plot", plot)):
        if path:
            check_new_file(path, option, overwrite)

    with doing("Locking the clocks and matching the tags"):
        found = match_recordings(
            sides[0].stream, sides[1].stream, round(window_ps or 0) or None, declared
        )
    matched = found if isinstance(found, Matched) else None
    if table and matched and (cause := _unfit_for_verdict(matched, sides)):
        raise InputError(f"No table is written. {cause[0]}")
    if matched and table:
        _write_table(table, matched, sides)
    if matched and plot:
        _draw(plot, matched)
    report = _report(matched, sides)
    return report if isinstance(found, Matched) else replace(report, reason=_why(found, declared))


def _why(searched: Searched, declared: DeclaredClocks) -> str:
    """Return what was searched for a lock in vain, and what may help."""
    began = "that the recordings began within a second of each other, and "
    check = f"Check {'' if declared.has_offset else began}the unit of their times."
    found = in_vain(searched.light_s, searched.hunt.excluded_pairs_per_s)
    return f"No lock: {found}. {check} {searched.hunt.advice(declared)}".strip()


def _labels(channels: Channels | None, option: str) -> dict[int, str]:
    """Return each channel that is to be used, with its projection or ""."""
    if isinstance(channels, Mapping):
        items = [f"{channel}={label}" for channel, label in channels.items()]
    elif isinstance(channels, Iterable) and not isinstance(channels, str):
        items = list(map(str, channels))
    else:
        items = [] if channels is None else str(channels).split(",")
    labels = {}
    for item in items:
        found = re.fullmatch(r"\s*(\d\d?)\s*(?:=\s*([HVDARLPM]))?\s*", item.upper())
        if found is None or int(found[1]) in labels:
            raise InputError(f"`{option}`: {quoted(item)} is not a new channel such as 1 or 1=H.")
        labels[int(found[1])] = found[2] or ""
    if len(named := list(filter(None, labels.values()))) > len(set(named)):
        raise InputError(f"`{option}`: two channels have one label. Give each its own.")
    return labels


def _side(file: TagFile, name: str) -> _Side:
    labels, path, tick_ps = _labels(file.channels, f"channels_{name}"), file.path, file.tick_ps

    warnings: list[str] = []

    def warn(warning: str) -> None:
        warnings.append(f"{name.upper()}: {warning}")

    def pieces() -> Iterator[Clicks]:
        unseen = set(labels)
        for piece in read_tags(path, file.format, tick_ps, warn):
            unseen -= set(np.unique(piece.channels).tolist()) if unseen else set()
            yield piece[np.isin(piece.channels, list(labels))] if labels else piece
        # Zeros from a channel that does not exist would look like perfect correlation.
        if unseen:
            raise InputError(
                f"{path}: it has no click on channel {min(unseen)}. Correct `channels_{name}`."
            )

    return _Side(Stream(pieces(), seed=ord(name)), labels, warnings)


def _unfit_for_verdict(matched: Matched, sides: list[_Side]) -> list[str]:
    """Return the reasons, if any, why these counts could imitate entanglement."""
    causes = [
        f"The detectors of {name} are saturated, which can imitate correlation. Use less light."
        for name, side in zip("AB", sides, strict=True)
        if side.stream.dead_share > MOST_DEAD_SHARE
    ]
    causes += [
        f"Channel {channel} of {name} ticks like a clock, and is no detector. Take its label away."
        for name, side in zip("AB", sides, strict=True)
        for channel in side.stream.markers_ps
        if side.labels.get(channel)
    ]
    if not matched.delays.is_consistent:
        causes.append(
            "The peaks fit no single delay for each channel, so the window may keep some outcomes "
            "and lose others. Look for a clock that jumps, or a reflection."
        )
    if matched.has_groups_apart:
        side, channel = matched.delays.apart[0]
        causes.append(
            f"Channel {channel} of {'AB'[side]} shows peaks with too few of the other channels to "
            "find its delay, which can imitate correlation. Make the cables equal to within "
            f"{MAX_DELAY_PS // 1000} ns, or choose the channels of one receiver."
        )
    if matched.window_ps < matched.delays.window.least_ps:
        causes.append(
            "The window cuts into the peak, which can imitate correlation. Give a `window_ps` of "
            f"at least {matched.delays.window.least_ps}ps."
        )
    if matched.double_share > _MOST_DOUBLES:
        causes.append(
            f"{matched.double_share:.1%} of the coincidences hold a double click, and a verdict "
            f"allows {_MOST_DOUBLES:.0%}: it assumes one photon a side. Turn the source down."
        )
    return causes


def _report(matched: Matched | None, sides: list[_Side]) -> Match:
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
        "pump_period_ps": (matched and matched.pump_period_ps) or None,
    }
    for number, (name, side) in enumerate(zip("ab", sides, strict=True)):
        used = np.flatnonzero(side.stream.seen).tolist()
        report[name] = {
            "events": side.stream.events,
            "clicks": {str(channel): int(side.stream.seen[channel]) for channel in used},
            "delays_ps": {str(channel): side.stream.delays_ps[channel] for channel in used},
            "hold_off_ps": side.stream.hold_off_ps,
            "markers_hz": {str(n): 1e12 / ps for n, ps in side.stream.markers_ps.items()},
        }
        warnings += side.warnings + [
            f"Channel {channel} of {name.upper()} is periodic, at {1e12 / period_ps:,.6g} Hz. "
            "It was taken for a marker, and left out."
            for channel, period_ps in side.stream.markers_ps.items()
        ]
        warnings += [
            f"Channel {channel} of {name.upper()} showed no peak, so its delay is unknown "
            "and its pairs may be missed."
            for channel in used
            if matched
            and (number, channel) in matched.delays.unknown
            and channel not in side.stream.markers_ps
        ]
    return Match(**report, warnings=warnings)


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
