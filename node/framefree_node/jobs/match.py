"""Finds the clock relation and the coincidences of two time-tag files."""

import filecmp
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from framefree_node.jobs.match_plot import draw_peaks
from framefree_node.options import MatchOptions
from framefree_shared.errors import FramefreeError, InputError, quoted
from framefree_shared.files import check_new_file, file_errors
from framefree_shared.formats.tags import format_of, read_tags
from framefree_shared.options import DeclaredClocks
from framefree_shared.progress import doing
from framefree_shared.timing.clicks import NO_CLICKS, PS_PER_S, Clicks
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.lock_search import NoPeak, in_vain
from framefree_shared.timing.peaks import residuals
from framefree_shared.timing.pipeline import RECORDED, Locked, Pipeline
from framefree_shared.timing.ranges import SHARED_TAGGER
from framefree_shared.timing.recorded_link import RecordedLink, first_lock
from framefree_shared.timing.recording import CHANNELS, TagRecording
from framefree_shared.timing.unfit import delay_faults, detector_faults, window_faults

# Shares of the coincidences with a double click: worth a warning, and too many for a table.
_NOTABLE_DOUBLES, _MOST_DOUBLES = 0.01, 0.05
# The picture of the peak shows about so many time differences, within so many windows of it.
_MOST_DRAWN, _DRAWN_WINDOWS = 200_000, 4

Channels = str | Iterable[int] | Mapping[int, str]  # as "1=H,2=V", [1, 2] or {1: "H", 2: "V"}


@dataclass(frozen=True, kw_only=True)
class Match:
    """What two time-tag files have in common. Its attributes are the keys of the command's JSON.

    `offset_ps` is B's clock reading minus A's, at A's first tag, and `drift_ppm` is positive when
    B runs fast. They and `window_ps` are None unless `locked`; `reason` then says what was
    searched, and what may help. `a` and `b` describe each file. `peaks` has each peak's `delay_ps`
    and `coincidences`; the other figures are of the one at delay 0.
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
    peaks: list[dict[str, int]] = field(default_factory=list, repr=False)
    a: dict[str, Any] = field(repr=False)
    b: dict[str, Any] = field(repr=False)
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """Return the object that `framefree match --json` prints."""
        return asdict(self)


@dataclass(frozen=True)
class _Side:
    """One lab's opened file."""

    name: str  # "A" or "B"
    format: str
    recording: TagRecording
    labels: dict[int, str]
    warnings: list[str]  # filled while the file is read


class _Totals:
    """Reads all the pairs of a link, and holds their sums."""

    def __init__(self, link: RecordedLink, first_ps: int) -> None:
        self.link, self.window_ps = link, link.pipeline.window_ps
        self.counts = np.zeros((CHANNELS, CHANNELS), np.int64)  # by A's channel and B's
        self.accidentals, self.locked_ps, self.unlocked_ps, doubles = 0.0, 0, 0, 0
        self.late_ps = NO_CLICKS.times_ps  # the earliest time differences, for the picture
        delays_ps = np.array(link.delays.peaks.delays_ps)
        half_ps, in_peaks = min(self.window_ps, link.delays.peaks.gap_ps) // 2, 0 * delays_ps
        self.reach_ps = int(np.abs(delays_ps).max()) + _DRAWN_WINDOWS * self.window_ps
        for batch in link.batches():
            both = batch.a.channels.astype(np.intp) * CHANNELS + batch.b.channels
            self.counts += np.bincount(both, minlength=CHANNELS**2).reshape(CHANNELS, CHANNELS)
            marks = [side.doubles for side in (batch.a, batch.b) if side.doubles is not None]
            doubles += int(np.count_nonzero(np.any(marks, axis=0)))
            self.accidentals += batch.pairs.accidentals
            self.locked_ps += batch.locked_ps
            self.unlocked_ps += batch.unlocked_ps
            a_ps, b_ps = batch.pairs.aligned_ps
            if len(self.late_ps) < _MOST_DRAWN:
                late_ps = residuals(a_ps, b_ps[:_MOST_DRAWN], Clock(0, 0), self.reach_ps)[1]
                self.late_ps = np.concatenate([self.late_ps, late_ps])
            if len(delays_ps) > 1:
                late_ps = residuals(a_ps, b_ps, Clock(0, 0), self.reach_ps)[1]
                in_peaks += [np.count_nonzero(abs(late_ps - ps) <= half_ps) for ps in delays_ps]
        in_peaks[delays_ps == 0] = self.counts.sum()
        self.peaks = dict(zip(delays_ps.tolist(), in_peaks.tolist(), strict=True))
        self.clock = link.clock_at(first_ps)
        self.double_share = doubles / max(int(self.counts.sum()), 1)


def match_files(
    a: Path, b: Path, options: MatchOptions, declared: DeclaredClocks, overwrite: bool
) -> Match:
    """Match two files, and write the table and the plot if they are asked for."""
    window_ps, table, plot = options.window_ps, options.table, options.plot
    with doing("Reading the time tags"):
        sides = [
            _side("a", a, options.channels_a, options.format_a, options.tick_a_ps),
            _side("b", b, options.channels_b, options.format_b, options.tick_b_ps),
        ]
        for side in sides:
            side.recording.next_ps()  # a file that cannot be read is refused first
    if table and not all(side.labels and all(side.labels.values()) for side in sides):
        raise InputError(
            "`table` needs each channel's label: add `channels_a='1=H,2=V'` and `channels_b`."
        )
    if a.samefile(b) or filecmp.cmp(a, b, shallow=False):
        _check_shared_file(sides)
        if declared == DeclaredClocks():
            declared = SHARED_TAGGER
    if plot and plot.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{plot}: `plot` needs a name that ends in .png, .pdf or .svg.")
    for option, path in (("table", table), ("plot", plot)):
        if path:
            check_new_file(path, option, overwrite)

    with doing("Locking the clocks and matching the tags"):
        totals = _totals(sides[0].recording, sides[1].recording, round(window_ps or 0), declared)
    if isinstance(totals, NoPeak):
        return _report(None, sides, _why(totals, declared))
    if table:
        if causes := _unfit_for_verdict(totals, sides):
            raise InputError(f"No table is written. {causes[0]}")
        _write_table(table, totals, sides)
    if plot:
        draw_peaks(plot, totals.late_ps, totals.reach_ps, totals.window_ps, totals.peaks)
    return _report(totals, sides)


def _check_shared_file(sides: list[_Side]) -> None:
    """Raise InputError unless each side has its own channels, since a click matches itself."""
    a, b = sides
    if shared := set(a.labels) & set(b.labels):
        raise InputError(
            f"Channel {min(shared)} of one file is on both sides, so each of its clicks would "
            "match itself. Give each party its own channels, or name the other lab's file."
        )
    if a.labels and b.labels:
        return
    seen = list(map(str, np.flatnonzero((b if a.labels else a).recording.seen)))
    cause = "Both files hold the same tags, so each click would match itself."
    if (half := len(seen) // 2) == 0:
        raise InputError(f"{cause} Name the other lab's file.")
    raise InputError(
        f"{cause} Name the other lab's file. If both parties are on this one tagger, say whose "
        f"each channel is, as in `channels_a='{','.join(seen[:half])}'` and "
        f"`channels_b='{','.join(seen[half:])}'`."
    )


def _totals(
    a: TagRecording, b: TagRecording, window_ps: int, declared: DeclaredClocks
) -> _Totals | NoPeak:
    """Lock two recordings and sum their pairs. Both are read to the end, to notice damage there."""
    pipeline, first_ps = Pipeline(RECORDED), a.next_ps() or 0
    outcome: Locked | NoPeak | _Totals = first_lock(pipeline, a, b, declared)
    if isinstance(outcome, Locked):
        outcome = _Totals(RecordedLink(pipeline, a, b, outcome, window_ps), first_ps)
    a.drop(math.inf)
    b.drop(math.inf)
    return outcome


def _why(no_peak: NoPeak, declared: DeclaredClocks) -> str:
    """Return what was searched for a lock in vain, and what may help."""
    began = "that the recordings began within a second of each other, and "
    check = f"Check {'' if declared.has_offset else began}the unit of their times."
    searched = in_vain(no_peak.searched_s, no_peak.excluded_pairs_per_s)
    return f"No lock: {searched}. {check} {no_peak.search.advice(declared)}".strip()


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
        parsed = re.fullmatch(r"\s*(\d\d?)\s*(?:=\s*([HVDARLPM]))?\s*", item.upper())
        if parsed is None or int(parsed[1]) in labels:
            raise InputError(f"`{option}`: {quoted(item)} is not a new channel such as 1 or 1=H.")
        labels[int(parsed[1])] = parsed[2] or ""
    if len(named := list(filter(None, labels.values()))) > len(set(named)):
        raise InputError(f"`{option}`: two channels have one label. Give each its own.")
    return labels


def _side(
    name: str, path: Path, channels: Channels | None, kind: str | None, tick_ps: float | None
) -> _Side:
    """Open one lab's file, to be read as far as the pipeline asks."""
    labels = _labels(channels, f"channels_{name}")
    kind, warnings = kind or format_of(path), list[str]()

    def warn(warning: str) -> None:
        warnings.append(f"{name.upper()}: {warning}")

    def pieces() -> Iterator[Clicks]:
        unseen = set(labels)
        for piece in read_tags(path, kind, tick_ps, warn):
            unseen -= set(np.unique(piece.channels).tolist()) if unseen else set()
            yield piece[np.isin(piece.channels, list(labels))] if labels else piece
        # Zeros from a channel that does not exist would look like perfect correlation.
        if unseen:
            raise InputError(
                f"{path}: it has no click on channel {min(unseen)}. Correct `channels_{name}`."
            )

    return _Side(name.upper(), kind, TagRecording(pieces(), seed=ord(name)), labels, warnings)


def _unfit_for_verdict(totals: _Totals, sides: list[_Side]) -> list[str]:
    """Return the reasons, if any, why these counts could imitate entanglement."""
    faults: list[FramefreeError] = []
    for side in sides:
        markers_ps = side.recording.markers_ps
        labelled_ps = {f"Channel {n}": ps for n, ps in markers_ps.items() if side.labels.get(n)}
        faults += detector_faults(side.name, side.recording.dead_share, labelled_ps)
    delays = totals.link.delays
    apart = delays.apart[:1] if totals.link.has_groups_apart else []
    faults += delay_faults("B", delays, [f"Channel {n} of {'AB'[side]}" for side, n in apart])
    faults += window_faults(totals.window_ps, delays.window)
    causes = list(map(str, faults))
    if totals.double_share > _MOST_DOUBLES:
        causes.append(
            f"{totals.double_share:.1%} of the coincidences hold a double click, and a verdict "
            f"allows {_MOST_DOUBLES:.0%}: it assumes one photon a side. Turn the source down."
        )
    return causes


def _report(totals: _Totals | None, sides: list[_Side], reason: str | None = None) -> Match:
    """Return the command's result. Without `totals` there was no lock, for this `reason`."""
    warnings = _unfit_for_verdict(totals, sides) if totals else []
    if totals and _NOTABLE_DOUBLES < totals.double_share <= _MOST_DOUBLES:
        warnings.append(
            f"{totals.double_share:.1%} of the coincidences hold a double click, so the light "
            "often has several photons a side, where a verdict assumes one. Turn the source down."
        )
    report: dict[str, Any] = {
        "locked": totals is not None,
        "offset_ps": totals and totals.clock.offset_ps,
        "drift_ppm": totals and 1e6 * totals.clock.drift,
        "coincidences": int(totals.counts.sum()) if totals else 0,
        "accidentals": totals.accidentals if totals else 0.0,
        "double_clicks": totals.double_share if totals else 0.0,
        "window_ps": totals and totals.window_ps,
        "locked_s": totals.locked_ps / PS_PER_S if totals else 0.0,
        "unlocked_s": totals.unlocked_ps / PS_PER_S if totals else 0.0,
        "pump_period_ps": (totals and totals.link.pipeline.pump_period_ps) or None,
    }
    peaks = totals.peaks.items() if totals else ()
    report["peaks"] = [{"delay_ps": delay_ps, "coincidences": n} for delay_ps, n in peaks]
    for number, side in enumerate(sides):
        used = np.flatnonzero(side.recording.seen).tolist()
        report[side.name.lower()] = {
            "format": side.format,
            "events": side.recording.events,
            "clicks": {str(channel): int(side.recording.seen[channel]) for channel in used},
            "delays_ps": {str(channel): side.recording.delays_ps[channel] for channel in used},
            "hold_off_ps": side.recording.hold_off_ps,
            "markers_hz": {str(n): PS_PER_S / ps for n, ps in side.recording.markers_ps.items()},
        }
        warnings += side.warnings + [
            f"Channel {channel} of {side.name} is periodic, at {PS_PER_S / period_ps:,.6g} Hz. "
            "It was taken for a marker, and left out."
            for channel, period_ps in side.recording.markers_ps.items()
        ]
        warnings += [
            f"Channel {channel} of {side.name} showed no peak, so its delay is unknown "
            "and its pairs may be missed."
            for channel in used
            if totals
            and (number, channel) in totals.link.delays.unknown
            and channel not in side.recording.markers_ps
        ]
    return Match(**report, reason=reason, warnings=warnings)


def _write_table(path: Path, totals: _Totals, sides: list[_Side]) -> None:
    """Write the count of every two labelled channels, as a table for `analyze`."""
    rows = [
        f"{label_a}{label_b},{totals.counts[a, b]},{a},{b}\n"
        for a, label_a in sides[0].labels.items()
        for b, label_b in sides[1].labels.items()
    ]
    with file_errors(path, "write"):
        path.write_text("projection,count,channel_a,channel_b\n" + "".join(rows), encoding="utf-8")
