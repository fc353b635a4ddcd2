"""What `framefree check` does: ask the folder's monitor for a check, or else make one."""

import asyncio
import math
from contextlib import suppress
from pathlib import Path

from framefree_alice.leader import Watcher
from framefree_monitor.checkup import Checkup
from framefree_monitor.history import open_history
from framefree_monitor.status import signed_status
from framefree_node.folder import Node, node_in, party_of
from framefree_node.folder_lock import FolderInUse
from framefree_node.link_check import Check, peer_timeout_s
from framefree_node.link_memory import link_state_of
from framefree_node.monitored_links import (
    checked_links,
    history_path,
    known_checkup,
    thresholds_for,
)
from framefree_node.options import NodeOptions
from framefree_node.service.requests import CheckRequest, address_files, ask_monitor
from framefree_shared.channel.run_channel import Recorder, no_record
from framefree_shared.config.health import AlarmThresholds
from framefree_shared.config.links import chosen_link
from framefree_shared.config.node import LeaderConfig, NodeConfig
from framefree_shared.errors import InputError, LinkError
from framefree_shared.presentation.result import Result

_NO_ANSWER = "If that is a monitor, it does not answer. Does it have another `history`?"
_CANNOT_ASK = "A monitor could make the check, but not with `record`, `frames`, `seed` or a bench."


async def check_from_folder(
    folder: Path,
    wanted: str | None,
    asked: AlarmThresholds,
    options: NodeOptions,
    history: Path | None,
    recorder: Recorder,
    watcher: Watcher | None = None,
) -> tuple[Checkup, Result | None]:
    """Check one link of the node in this folder. Return the checkup, and any result of the run.

    If a monitor holds the folder, it is asked to make the check.
    """
    if not node_in(folder, NodeConfig).led:
        raise InputError(f"{folder}: only a link's leader can measure it. Add `latest`.")
    node = node_in(folder, LeaderConfig)
    link = chosen_link(checked_links(node), wanted, folder)
    # A monitor uses its own bench, and keeps no records.
    may_ask = recorder is no_record and options.given.keys() <= {"clocks"}
    if may_ask:
        given = asked.over(AlarmThresholds()).given
        request = CheckRequest(link=link.key, thresholds=given, clocks=options.clocks)
        if answer := await ask_monitor(address_files(folder, history_path(node, history)), request):
            return answer
    thresholds = thresholds_for(node.config, link, asked)
    state = link_state_of(node, link, options, history)
    check = Check(link, thresholds, known_checkup(node, link, history), state)
    try:
        kept = await _measure(node, check, options, recorder, watcher)
    except FolderInUse as error:
        raise FolderInUse(f"{error} {_NO_ANSWER if may_ask else _CANNOT_ASK}") from None
    # A monitor's last result must not outlive a newer one.
    if kept and (path := history_path(node, history)).exists():
        with suppress(InputError), open_history(path, writable=True) as stored:
            stored.add(kept, math.inf)  # only a monitor knows how long to keep the others
    return check.checkup(check.finding), check.result


async def _measure(
    node: Node[LeaderConfig],
    check: Check,
    options: NodeOptions,
    recorder: Recorder,
    watcher: Watcher | None,
) -> Checkup | None:
    """Connect, make the check and publish it. Return it as a history should keep it, if at all."""
    usual = node.config.check.of(check.link.parties[1])
    timeout_s = peer_timeout_s(node.config.timeout_s, check.thresholds.timeout_s)
    options = options.model_copy(update={"timeout_s": timeout_s})

    def for_history() -> Checkup | None:
        judged, fresh_s = check.for_history(usual), node.config.monitor.fresh_s([usual.timeout_s])
        return judged.checkup(judged.finding, fresh_s).with_flags() if judged else None

    try:
        async with asyncio.timeout_at(check.deadline_s) as limit, party_of(node, options) as party:
            limit.reschedule(None)  # the run keeps to the limit itself, and says where it was
            await check.run(party.dispatcher, party.bench, recorder, watcher)
            if kept := for_history():
                status = signed_status(kept, party.dispatcher.identity)
                party.transport.announce(kept.follower, status)
    except (TimeoutError, LinkError) as error:
        check.failure(error)
        return for_history()
    return kept
