"""The source's job: to serve the light that its folder and its options describe."""

from collections.abc import Callable
from contextlib import AsyncExitStack
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from framefree_node.folder import Node, connected, node_in
from framefree_node.options import LightOptions, NodeOptions
from framefree_shared.config.node import CONFIG_FILE, SourceConfig
from framefree_shared.errors import InputError
from framefree_shared.progress import doing
from framefree_shared.spelling import as_keys
from framefree_source.emulators.rig import controller_emulator, emulated_rig, linked
from framefree_source.model import SourceModel, names_file
from framefree_source.scenario import names_scenario_file
from framefree_source.server import Source


async def serve_source(
    folder: Path, light: LightOptions, options: NodeOptions, on_ready: Callable[[str], None]
) -> NoReturn:
    """Serve simulated or replayed light as the source in this folder, until cancelled."""
    node = node_in(folder, SourceConfig)
    config, parties = node.config.light, node.links[0].parties
    source_model = configured_source_model(node, light, options)
    seed = config.seed if options.seed is None else options.seed
    async with connected(node, options) as (dispatcher, _), AsyncExitStack() as stack:
        rig = None
        if config.mounts and source_model.scenario:
            mounts = emulated_rig(config.mounts, source_model.scenario, parties, folder, seed)
            rig = await stack.enter_async_context(mounts)
        source = Source(dispatcher, parties, source_model, seed, rig)
        if config.controller and source_model.scenario:
            follower = parties[1]
            arm = source_model.scenario.arm(follower, parties)
            device = controller_emulator(arm, source.controllers[follower], seed)
            await stack.enter_async_context(linked(device, folder, follower, "controller"))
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
    configured = LightOptions(
        state=folder / state if names_file(state) else state,
        scenario=scenario,
        parties=tuple(node.links[0].parties),
    )
    try:
        configured.source_model(options)
    except InputError as error:
        raise InputError(f"{folder / CONFIG_FILE}: [light] {as_keys(str(error))}") from error
    if light.replay is None:
        light = configured.model_copy(update=light.given)
        options = options.model_copy(update={"frames": options.frames or config.light.frames})
    source_model = light.source_model(options)
    controller_driver, imperfect = config.light.controller, source_model.scenario
    if (config.light.mounts or controller_driver) and imperfect is None:
        key = "controller" if controller_driver else "mounts"
        raise InputError(
            f"{folder / CONFIG_FILE}: light.{key} needs a scenario. Add light.scenario."
        )
    if controller_driver and imperfect:
        controlled = imperfect.with_controller(configured.parties[1], controller_driver)
        return replace(source_model, scenario=controlled)
    return source_model
