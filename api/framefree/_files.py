"""The functions that work on stored data: count tables, time tags and records."""

from __future__ import annotations  # so that help() shows short types

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from pathlib import Path
from typing import IO, Any

from framefree._arguments import AnyPath, blocking, clocks_of, optional_path, path_of, public
from framefree_node.jobs.match import Channels, Match, TagFile, match_files
from framefree_shared.analysis import judge_table
from framefree_shared.channel.loops import in_thread
from framefree_shared.evidence.parameters import REAL_DEVICE_TOLERANCE_DEG, TestParameters
from framefree_shared.formats.records import verified_results
from framefree_shared.formats.tables.choices import choices_of
from framefree_shared.formats.tables.table import read_table, table_of_object
from framefree_shared.models import checked
from framefree_shared.options import DEFAULT_ALPHA
from framefree_shared.presentation.result import Result


@public
def analyze(
    table: AnyPath | Mapping[Any, Any] | IO[Any] | Iterable[Any],
    *,
    counts: str | int | None = None,
    time: str | int | None = None,
    sheet: str | None = None,
    outcomes: str | Sequence[str | int] | None = None,
    angles: str | Sequence[str | int] | None = None,
    missing: str | None = None,
    bit_order: str | None = None,
    totals: str | None = None,
    criterion: str | None = "witness",
    alpha: float | None = DEFAULT_ALPHA,
    tolerance_deg: float | None = REAL_DEVICE_TOLERANCE_DEG,
    detector_ratio: float | None = None,
    figures: bool = True,
    target: str | Sequence[complex] | None = None,
) -> Result:
    """Judge counts that you already have.

    Args:
        table: A CSV, xlsx or JSON file, by path or open; a DataFrame; rows, such as
            ("zz", "+-", 9) or dicts; or a mapping. A mapping is from settings to their counts,
            from projections such as "HV" to a count, or from columns' names to their cells.
        counts: The column of the counts, by name or by number from 1, if that is ambiguous.
        time: Likewise for the counting times; "none" if there are none.
        sheet: The workbook's sheet, if several hold a table; or the key of a part of a JSON file.
        outcomes: The columns that hold ++, +-, -+ and --, if each row has a whole setting.
        angles: The columns that hold each party's polariser angle, in degrees.
        missing: "zero" if an outcome without a row was counted, and never occurred.
        bit_order: Whether the first party's outcome is the "first" or the "last" character.
        totals: "none" if each row was counted afresh, though the counts look like running totals.
        criterion: How counts are judged: "witness", or the paper's "squares".
        tolerance_deg: The largest error of each party's axes, on the Bloch sphere.
        figures: False leaves out the fidelity and the other figures for a paper, which is quicker.

    Returns:
        The verdict, with all that it rests on.

    Example:
        >>> zz = {"++": 480, "+-": 9, "-+": 12, "--": 499}
        >>> xx = {"++": 502, "+-": 14, "-+": 8, "--": 476}
        >>> analyze({"zz": zz, "xx": xx}).verdict
        'entangled'
    """
    parameters = checked(
        TestParameters,
        criterion=criterion,
        alpha=alpha,
        tolerance_deg=tolerance_deg,
        detector_ratio=detector_ratio,
        figures=figures or target is not None,
        target=target,
    )
    choices = choices_of(locals())
    if isinstance(table, str | PathLike):
        return judge_table(read_table(Path(table), choices), parameters)
    return judge_table(table_of_object(table, choices), parameters)


@public
def verify(record: AnyPath, *, trust: AnyPath) -> list[Result]:
    """Check a record's signatures, and recompute each of its verdicts.

    Args:
        record: The file that a run was recorded in.
        trust: A node's folder, or a folder of NAME.pub files, with the keys that you trust.

    Returns:
        A result for each run. A torn record gives its whole runs, each with a warning.

    Example:
        (result,) = verify("run.ffr", trust="net/bob")
    """
    return verified_results(path_of(record, "record"), path_of(trust, "trust"))[0]


@public
async def match_async(
    a: AnyPath,
    b: AnyPath,
    *,
    channels_a: Channels | None = None,
    channels_b: Channels | None = None,
    format_a: str | None = None,
    format_b: str | None = None,
    tick_a_ps: float | None = None,
    tick_b_ps: float | None = None,
    window_ps: int | None = None,
    offset_s: float | None = None,
    offset_within_s: float | None = None,
    drift_ppm: float | None = None,
    drift_within_ppm: float | None = None,
    table: AnyPath | None = None,
    plot: AnyPath | None = None,
    overwrite: bool = False,
) -> Match:
    """Find the relation between two labs' clocks, and their coincidences, from their time tags.

    `match` waits for the result, and `match_async` is awaited.

    Args:
        a: The first lab's file.
        b: The second lab's, begun within a second of the first, unless an offset is given.
        channels_a: The channels to use, as [1, 2], or with their projections, as {1: "H", 2: "V"}.
        channels_b: Likewise for the second file.
        format_a: The file's format, such as "ptu", if it cannot be recognised.
        format_b: Likewise for the second file.
        tick_a_ps: The unit of the times in a text, .npy, quTAG or ID800 file. It is 1 by default,
            and 81 for an ID800.
        tick_b_ps: Likewise for the second file.
        offset_s: The second file's clock reading minus the first's, at the first's first tag.
        drift_ppm: How much faster the second file's clock runs.
        table: A file in which to write the counts for `analyze`. It needs projections.
        plot: A .png, .pdf or .svg file in which to draw the coincidence peak.

    Returns:
        The clocks' relation and the coincidences. Its `locked` is False if none were found.

    Example:
        found = match("alice.ptu", "bob.ptu", channels_a=[1, 2], channels_b=[1, 2])
        print(found.locked, found.offset_ps, found.coincidences)
    """
    work = partial(
        match_files,
        TagFile(path_of(a, "a"), channels_a, format_a, tick_a_ps),
        TagFile(path_of(b, "b"), channels_b, format_b, tick_b_ps),
        window_ps,
        clocks_of(locals()),
        optional_path(table, "table"),
        optional_path(plot, "plot"),
        overwrite,
    )
    return await in_thread(work, may_hang=False)


match = blocking(match_async)
