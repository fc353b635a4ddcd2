"""The job of `framefree align`: to align one of a node's links once."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from framefree_alice.alignment.aligner import Attempt
from framefree_alice.alignment.over_network import Progress
from framefree_alice.alignment.result import Alignment, alignment_of
from framefree_monitor.diagnosis import diagnose_failure
from framefree_node.folder import node_in, party_of
from framefree_node.link_memory import link_aligner_of, link_state_of
from framefree_node.monitored_links import checked_links, known_checkup
from framefree_node.options import NodeOptions
from framefree_shared.config.health import AlarmThresholds, AlignOptions
from framefree_shared.config.links import chosen_link
from framefree_shared.config.node import LeaderConfig
from framefree_shared.errors import NoLock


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
    config = aims.over(node.config.align)
    aligner = link_aligner_of(node, link, config, limits.critical, options)
    state = link_state_of(node, link, options)
    async with party_of(node, options) as party:
        try:
            return alignment_of(
                await aligner.run(
                    party.dispatcher, party.bench, link.parties[1:], state, False, watcher
                )
            )
        except NoLock as error:
            last = known_checkup(node, link, None)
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
