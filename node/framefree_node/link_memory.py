"""Keeps what a leader has learnt of each link in a file, so that it outlasts a restart."""

import logging
from contextlib import suppress
from functools import partial
from pathlib import Path

from pydantic import ValidationError

from framefree_alice.acquisition.link_state import LinkMemory, LinkState
from framefree_alice.alignment.over_network import LinkAligner
from framefree_alice.alignment.stored_fit import ControllerMemory
from framefree_node.folder import Node
from framefree_node.monitored_links import history_path
from framefree_node.options import NodeOptions
from framefree_shared.config.health import AlignConfig
from framefree_shared.config.links import Link
from framefree_shared.config.node import CONFIG_FILE, LeaderConfig
from framefree_shared.errors import InputError
from framefree_shared.files import read_exact_text, write_file
from framefree_shared.limits import MAX_CONFIG_BYTES
from framefree_shared.models import M, Model

log = logging.getLogger(__name__)

MEMORY_FOLDER = "calibrations"


def link_state_of(
    node: Node[LeaderConfig], link: Link, options: NodeOptions, history: Path | None = None
) -> LinkState:
    """Return what this node knows of a link that it leads: declared, and remembered.

    The memory lies beside the monitor's history, which is writable even where the folder is not.
    """
    followers = {name for led in node.led for name in led.parties[1:]}
    if strangers := node.config.clocks.peer.keys() - followers:
        raise InputError(
            f"{node.folder / CONFIG_FILE}: clocks.peer.{min(strangers)} is no follower of this "
            "node. Correct the name, or remove the table."
        )
    path = _path(node, link, history, "json")
    declared = partial(node.config.clocks.of, options=options.clocks)
    return LinkState(declared, read_memory(path, LinkMemory), partial(_write, path))


def link_aligner_of(
    node: Node[LeaderConfig],
    link: Link,
    config: AlignConfig,
    critical: float,
    options: NodeOptions,
    history: Path | None = None,
) -> LinkAligner:
    """Return the aligner of a link that this node leads, with what it has learnt earlier."""
    path = _path(node, link, history, "controller.json")
    memory = read_memory(path, ControllerMemory)
    return LinkAligner(config, critical, memory, partial(_write, path), seed=options.seed)


def _path(node: Node[LeaderConfig], link: Link, history: Path | None, suffix: str) -> Path:
    folder = history_path(node, history).parent / MEMORY_FOLDER
    return folder / f"{'+'.join(link.parties[1:])}.{suffix}"


def read_memory(path: Path, kind: type[M]) -> M | None:
    """Return the memory in this file, or None if there is none to use. It only saves light."""
    try:
        return kind.model_validate_json(read_exact_text(path, MAX_CONFIG_BYTES))
    except (InputError, ValidationError):
        with suppress(OSError):
            if path.exists():
                said = "%s cannot be read, so the link is calibrated afresh."
                log.warning(said, path, extra={"event": "memory"})
        return None


def _write(path: Path, memory: Model) -> None:
    # A folder may be read-only, as in a container. The memory then lasts as long as the process.
    with suppress(OSError, InputError):
        path.parent.mkdir(exist_ok=True)
        write_file(path, memory.model_dump_json(indent=1).encode() + b"\n")
