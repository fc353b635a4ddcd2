"""What a leader, a follower and a source do with their folders."""

import asyncio
import logging
from collections.abc import Callable, Coroutine
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

from framefree_bob.follower import Follower
from framefree_monitor.checkup import Checkup
from framefree_node.folder import Node, Party, connected, node_in, party_of
from framefree_node.link_memory import link_state_of
from framefree_node.options import LightOptions, NodeOptions
from framefree_node.series import Series
from framefree_node.service.statuses import FollowerHistory, StatusListener
from framefree_node.watching import history_path
from framefree_shared.channel.loops import cancel
from framefree_shared.channel.run_channel import Recorder
from framefree_shared.config.links import chosen_link
from framefree_shared.config.node import CONFIG_FILE, FollowerConfig, LeaderConfig, SourceConfig
from framefree_shared.errors import InputError
from framefree_shared.presentation.result import Result
from framefree_shared.progress import doing
from framefree_shared.protocol.controllers import AlignmentEnding
from framefree_shared.spelling import as_keys
from framefree_shared.watchdog import PAUSE_S, edition_of
from framefree_source.emulators.rig import emulated_controller, emulated_rig
from framefree_source.model import SourceModel, names_file
from framefree_source.scenario import names_scenario_file
from framefree_source.server import Source

log = logging.getLogger(__name__)

OnReady = Callable[[str], None]


async def lead_from_folder(
    folder: Path, series: Series, options: NodeOptions, recorder: Recorder, link: str | None = None
) -> None:
    """Lead a series of runs on one link of the node in this folder."""
    node = node_in(folder, LeaderConfig)
    node.warn_of_unused_settings()
    chosen = chosen_link(node.led, link, folder)
    state = link_state_of(node, chosen, options)
    async with party_of(node, options) as party:
        await series.lead(party.dispatcher, party.bench, chosen.parties[1:], recorder, state)


async def follow_from_folder(
    folder: Path,
    options: NodeOptions,
    recorder: Recorder,
    on_ready: OnReady,
    on_result: Callable[[Result], None],
    on_checkup: Callable[[Checkup], None] = lambda checkup: None,
    history: Path | None = None,
) -> NoReturn:
    """Answer runs as the node in this folder, and keep the leaders' checkups, until cancelled."""
    node = node_in(folder, FollowerConfig)
    node.warn_of_unused_settings()
    if checked := [link.key for link in node.led if len(link.parties) == 2]:
        said = "This node leads %s, which nobody checks unless you run `framefree monitor` instead."
        log.warning(said, ", ".join(checked), extra={"event": "unused"})
    kept = FollowerHistory(history_path(node, history), node.config.monitor.keep_days, on_checkup)
    listener = StatusListener(node, kept.latest.get, kept.keep)

    def conclude(result: Result) -> None:
        on_result(result)
        listener.note_verdict(result)

    async with party_of(node, options, listener.hear) as party:
        follower = replace(follower_of(node, party), recorder=recorder, on_result=conclude)
        on_ready(node.config.name)
        with doing("Listening for runs"):
            await follower.serve()


def follower_of(node: Node[FollowerConfig], party: Party) -> Follower:
    links = {tuple(link.parties) for link in node.followed}
    last: dict[str, AlignmentEnding | None] = {}

    def tell(leader: str, outcome: AlignmentEnding | None) -> None:
        # A monitor aligns every few seconds, so only a change is worth a line.
        if outcome != last.get(leader):
            log.info(
                "An alignment by %s has ended: %s.", leader, outcome, extra={"event": "alignment"}
            )
        last[leader] = outcome

    return Follower(
        party.dispatcher,
        party.bench,
        links,
        node.config.policy,
        on_alignment=tell,
        shows_progress=True,
    )


async def serve_source(
    folder: Path, light: LightOptions, options: NodeOptions, on_ready: OnReady
) -> NoReturn:
    """Serve simulated or replayed light as the source in this folder, until cancelled."""
    node = node_in(folder, SourceConfig)
    own, parties = node.config.light, node.links[0].parties
    source_model = configured_source_model(node, light, options)
    seed = own.seed if options.seed is None else options.seed
    async with connected(node, options) as (dispatcher, _), AsyncExitStack() as stack:
        rig = None
        if own.mounts and source_model.scenario:
            mounts = emulated_rig(own.mounts, source_model.scenario, parties, folder, seed)
            rig = await stack.enter_async_context(mounts)
        source = Source(dispatcher, parties, source_model, seed, rig)
        if own.controller and source_model.scenario:
            arm, controller = (
                source_model.scenario.arm(parties[1], parties),
                source.controllers[parties[1]],
            )
            await stack.enter_async_context(
                emulated_controller(arm, controller, parties[1], folder, seed)
            )
        on_ready(node.config.name)
        with doing("Serving simulated light"):
            await source.serve()
    raise AssertionError("a source serves until it is stopped")


def configured_source_model(
    node: Node[SourceConfig], light: LightOptions, options: NodeOptions
) -> SourceModel:
    """Return the source model that the options ask for, with the rest from the configuration."""
    folder, config = node.folder, node.config
    state, scenario = config.light.state, config.light.scenario
    if scenario and names_scenario_file(scenario):
        scenario = str(folder / scenario)
    light = replace(light, parties=tuple(node.links[0].parties))
    own = LightOptions(
        folder / state if names_file(state) else state, scenario=scenario, parties=light.parties
    )
    try:
        own.source_model(options)
    except InputError as error:
        raise InputError(f"{folder / CONFIG_FILE}: [light] {as_keys(str(error))}") from error
    if light.replay is None:
        state_given = own.state if light.state is None else light.state
        light = replace(light, state=state_given, scenario=light.scenario or own.scenario)
        options = options.model_copy(update={"frames": options.frames or config.light.frames})
    source_model = light.source_model(options)
    kind, imperfect = config.light.controller, source_model.scenario
    if (config.light.mounts or kind) and imperfect is None:
        key = "controller" if kind else "mounts"
        raise InputError(
            f"{folder / CONFIG_FILE}: light.{key} needs a scenario. Add light.scenario."
        )
    if kind and imperfect:
        return replace(source_model, scenario=imperfect.with_controller(light.parties[1], kind))
    return source_model


async def with_new_keys(folder: Path, serve: Callable[[], Coroutine[Any, Any, None]]) -> None:
    """Run `serve`, and start it afresh whenever keys are installed in the folder.

    A revocation then takes effect without a restart of the process.
    """
    while True:
        edition, task = edition_of(folder), asyncio.create_task(serve())
        try:
            while edition_of(folder) == edition:
                if (await asyncio.wait([task], timeout=PAUSE_S))[0]:
                    return task.result()
        finally:
            await cancel(task)
        if not task.cancelled():  # it failed while it was being stopped
            return task.result()
        log.info("New keys or links are installed. Starting afresh.", extra={"event": "reload"})
