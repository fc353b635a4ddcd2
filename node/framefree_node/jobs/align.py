"""The job of `align`: to align a link once, from a node's folder or through a lab's function."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from framefree_alice.alignment.aligner import Aligner, Attempt
from framefree_alice.alignment.over_network import Progress
from framefree_alice.alignment.result import Alignment, alignment_of, learnt_in
from framefree_alice.alignment.through_function import MeasureAt, align_with
from framefree_monitor.diagnosis import diagnose_failure
from framefree_node.folder import node_in, party_of
from framefree_node.known_links import (
    checked_links,
    history_path,
    known_checkup,
    link_aligner_of,
    link_state_of,
)
from framefree_node.options import NodeOptions
from framefree_shared.config.health import (
    DEFAULT_CRITICAL,
    AlarmThresholds,
    AlignOptions,
    ErrorRate,
)
from framefree_shared.config.links import chosen_link
from framefree_shared.config.node import LeaderConfig
from framefree_shared.errors import InputError, NoLock
from framefree_shared.options import Seed
from framefree_shared.protocol.controllers import DataSheet, Number


async def align_from_folder(
    folder: Path,
    wanted: str | None,
    aims: AlignOptions,
    thresholds: AlarmThresholds,
    options: NodeOptions,
    watcher: Callable[[Progress], None] | None = None,
) -> Alignment:
    """Align one link of the node in this folder."""
    node = node_in(folder, LeaderConfig)
    link = chosen_link(checked_links(node), wanted, folder)
    limits = thresholds.over(node.config.check.of(link.parties[1]))
    aligner = link_aligner_of(node, link, aims, limits.critical, options)
    followers, state = link.parties[1:], link_state_of(node, link, options)
    async with party_of(node, options) as party:
        aligning = aligner.run(party.dispatcher, party.bench, followers, state, False, watcher)
        try:
            return alignment_of(await aligning)
        except NoLock as error:
            last = known_checkup(history_path(node, options.history), link)
            finding = diagnose_failure(error, link.parties, limits, last.usual if last else None)
            if not error.singles_hz or aligner.progress is None:
                raise
            drive, pairs = aligner.progress.drive, aligner.progress.pairs
            dark = alignment_of(Attempt("dark", "search", drive, pairs, None, None, None, 0))
            return replace(
                dark,
                summary=f"No pairs were found ({finding.diagnosis}). {finding.summary}",
                advice=finding.advice,
            )


class FunctionAlignOptions(AlignOptions):
    """The options of an alignment through a function, where no folder supplies them."""

    start: list[Number] | None = None
    critical: ErrorRate = DEFAULT_CRITICAL
    seed: Seed | None = None


def align_function(
    measure_at: MeasureAt,
    sheet: DataSheet,
    options: FunctionAlignOptions,
    earlier: Alignment | None,
) -> Alignment:
    """Align through a lab's function, with what an `earlier` alignment learnt of the controller."""
    if options.start is not None and not sheet.allows(options.start):
        raise InputError("`start` needs a value within `ranges` for each channel.")
    rng = np.random.default_rng(options.seed)
    aligner = Aligner(sheet, rng, options.start, options.wanted_signs, options.critical)
    aligner.learnt = learnt_in(earlier, sheet) if earlier else None
    attempt = align_with(measure_at, aligner, aligner.align(options.max_pairs))
    return alignment_of(attempt, (sheet, aligner.learnt) if aligner.learnt else None)
