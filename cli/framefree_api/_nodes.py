"""Nodes that run from their folders, over MQTT."""

from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from framefree.bench.base import Bench
from framefree.bench.config import BenchConfig
from framefree.bench.hardware import HardwareBench
from framefree.bench.optics import Optics
from framefree.bench.rack import Device, rack_of
from framefree.bench.simulated import SimulatedBench
from framefree.channel.dialogue import Recorder
from framefree.channel.mqtt import BrokerAddress, MqttTransport
from framefree.channel.post import Post
from framefree.errors import InputError
from framefree.evidence.result import Result
from framefree.files.config import (
    CONFIG_FILE,
    FollowerConfig,
    LeaderConfig,
    NodeConfig,
    PartyConfig,
    SourceConfig,
    read_config,
)
from framefree.files.credentials import client_tls, read_identity
from framefree.files.lock import sole_use
from framefree_api._options import LightOptions, NodeOptions
from framefree_api._series import Series
from framefree_bob.follower import Follower
from framefree_source.emulators.rig import emulated_rig
from framefree_source.scenario import names_scenario_file
from framefree_source.server import Source
from framefree_source.supply import Supply, names_file


async def lead_from(folder: Path, series: Series, options: NodeOptions, recorder: Recorder) -> None:
    config = read_config(folder, LeaderConfig)
    async with _party(folder, config, options) as (post, bench):
        await series.lead(post, bench, config.parties[1:], recorder)


async def follow_from(
    folder: Path,
    options: NodeOptions,
    recorder: Recorder,
    on_ready: Callable[[str], None],
    on_result: Callable[[Result], None],
) -> NoReturn:
    config = read_config(folder, FollowerConfig)
    async with _party(folder, config, options) as (post, bench):
        follower = Follower(post, bench, tuple(config.parties), config.policy, recorder, on_result)
        on_ready(config.name)
        await follower.serve()


async def shine_from(
    folder: Path, light: LightOptions, options: NodeOptions, on_ready: Callable[[str], None]
) -> NoReturn:
    config = read_config(folder, SourceConfig)
    supply = source_supply(folder, config, light, options)
    seed = config.light.seed if options.seed is None else options.seed
    async with connected(folder, config, options) as post, AsyncExitStack() as stack:
        rig = None
        if config.light.mounts and supply.scenario:
            mounts = emulated_rig(
                config.light.mounts, supply.scenario, config.parties, folder, seed
            )
            rig = await stack.enter_async_context(mounts)
        source = Source(post, config.parties, supply, seed, rig)
        on_ready(config.name)
        await source.serve()
    raise AssertionError("a source serves until it is stopped")


def source_supply(
    folder: Path, config: SourceConfig, light: LightOptions, options: NodeOptions
) -> Supply:
    """What the command line leaves open, the configuration settles."""
    state, scenario = config.light.state, config.light.scenario
    if scenario and names_scenario_file(scenario):
        scenario = str(folder / scenario)
    own = LightOptions(folder / state if names_file(state) else state, scenario=scenario)
    try:
        own.supply(options)
    except InputError as error:
        raise InputError(
            f"{folder / CONFIG_FILE}: [light] {str(error).removeprefix('--')}"
        ) from error
    if light.replay is None:
        state_given = own.state if light.state is None else light.state
        light = replace(light, state=state_given, scenario=light.scenario or own.scenario)
    supply = light.supply(options)
    if config.light.mounts and supply.scenario is None:
        raise InputError(
            f"{folder / CONFIG_FILE}: light.mounts needs a scenario. Add light.scenario."
        )
    return supply


@asynccontextmanager
async def connected(folder: Path, config: NodeConfig, options: NodeOptions) -> AsyncIterator[Post]:
    identity = read_identity(folder, config.name, config.peers)
    tls = client_tls(folder, config.name) if config.broker.tls else None
    broker = BrokerAddress(config.broker.host, config.broker.port, tls)
    timeout_s = options.timeout_s or config.timeout_s
    with sole_use(folder):
        async with (
            MqttTransport(config.name, broker, timeout_s) as transport,
            Post(identity, transport, timeout_s) as post,
        ):
            yield post


def bench_of(post: Post, config: BenchConfig, devices: Mapping[str, Device]) -> Bench:
    if config.driver == "hardware":
        return HardwareBench(config, devices)
    return SimulatedBench(post, config, Optics(config.plates, devices) if config.plates else None)


@asynccontextmanager
async def _party(
    folder: Path, config: PartyConfig, options: NodeOptions
) -> AsyncIterator[tuple[Post, Bench]]:
    bench = options.applied_to(config.bench)
    async with connected(folder, config, options) as post, rack_of(bench, folder) as devices:
        yield post, bench_of(post, bench, devices)
