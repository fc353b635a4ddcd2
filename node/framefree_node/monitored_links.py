"""The links that a node monitors, their alarm thresholds, and their latest checks."""

import time
from contextlib import suppress
from pathlib import Path

from framefree_monitor.board import if_fresh
from framefree_monitor.checkup import Checkup
from framefree_monitor.history import open_history
from framefree_node.folder import Node, node_in
from framefree_shared.config.health import AlarmThresholds
from framefree_shared.config.links import Link, chosen_link
from framefree_shared.config.node import CONFIG_FILE, LeaderConfig, WatchingConfig
from framefree_shared.errors import InputError


def checked_links(node: Node[WatchingConfig]) -> list[Link]:
    """Return the links that this node checks: those of two parties that it leads."""
    links = [link for link in node.led if len(link.parties) == 2]
    peers = node.config.check.peer if isinstance(node.config, LeaderConfig) else {}
    if strangers := peers.keys() - {link.parties[1] for link in links}:
        raise InputError(
            f"{node.folder / CONFIG_FILE}: check.peer.{min(strangers)} is no follower of this "
            "node. Correct the name, or remove the table."
        )
    if node.led and not links:
        raise InputError(
            f"{node.folder}: a link's health needs two parties. Use `framefree alice`."
        )
    return links


def shown_links(node: Node[WatchingConfig]) -> list[Link]:
    """Return the links that this node's monitor shows: those it checks, and those it hears of."""
    heard = node.links if node.only_watches else node.followed
    return [*checked_links(node), *(link for link in heard if len(link.parties) == 2)]


def shown_link(node: Node[WatchingConfig], wanted: str | None) -> Link:
    """Return the shown link that `wanted` means. Those that the node leads come first."""
    checked, links = checked_links(node), shown_links(node)
    with suppress(InputError):
        return chosen_link(checked, wanted, node.folder)
    if not links:
        raise InputError(f"{node.folder}: it has no link of two parties, and so no checks.")
    by_leader = [link for link in node.followed if link.parties == [wanted, node.config.name]]
    return by_leader[0] if by_leader else chosen_link(links, wanted, node.folder)


def thresholds_for(config: LeaderConfig, link: Link, options: AlarmThresholds) -> AlarmThresholds:
    """Return a link's alarm thresholds, from the configuration and the options."""
    thresholds = options.over(config.check.of(link.parties[1]))
    for name in ("critical", "critical_raw"):
        if thresholds.warning > (limit := getattr(thresholds, name) or 1):
            raise InputError(
                f"`warning` is {thresholds.warning:g}, above `{name}` {limit:g}. Give both."
            )
    return thresholds


def history_path(node: Node[WatchingConfig], given: Path | None) -> Path:
    """Return the history's file: the one that was given, or else that of the configuration."""
    return given or node.folder / node.config.monitor.history


def last_checkup(history: Path, link: Link) -> Checkup | None:
    """Return the link's newest checkup in this history, however old, or None."""
    with open_history(history) as opened:
        entry = opened.latest(link.key)
    return entry and entry.checkup


def known_checkup(node: Node[WatchingConfig], link: Link, history: Path | None) -> Checkup | None:
    """Return the link's newest checkup, if it can be read. It only sharpens a diagnosis."""
    with suppress(InputError):
        return last_checkup(history_path(node, history), link)
    return None


def latest_checkup(folder: Path, wanted: str | None, history: Path | None) -> Checkup:
    """Return what the monitor last found, with the status "unknown" if that is stale."""
    node = node_in(folder, WatchingConfig)
    link, path = shown_link(node, wanted), history_path(node, history)
    if (last := last_checkup(path, link)) is None:
        raise InputError(f"{path}: it has no check of {link.key} yet. Wait for the monitor.")
    return if_fresh(last, time.time())
