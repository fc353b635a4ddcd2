"""Nodes that run from their folders, over MQTT."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import replace
from pathlib import Path
from typing import NoReturn

from framefree.bench.simulated import SimulatedBench
from framefree.channel.dialogue import Recorder
from framefree.channel.mqtt import BrokerAddress, MqttTransport
from framefree.channel.post import Post
from framefree.errors import InputError
from framefree.evidence.result import Result
from framefree.files.config import (
    CONFIG_FILE,
    BenchConfig,
    FollowerConfig,
    LeaderConfig,
    NodeConfig,
    SourceConfig,
    read_config,
)
from framefree.files.credentials import client_tls, read_identity
from framefree.files.lock import sole_use
from framefree_api._options import LightOptions, NodeOptions
from framefree_api._series import Series
from framefree_bob.follower import Follower
from framefree_source.server import Source
from framefree_source.supply import names_file, state_supply


async def lead_from(folder: Path, series: Series, options: NodeOptions, recorder: Recorder) -> None:
    config = read_config(folder, LeaderConfig)
    async with connected(folder, config, options, config.bench.source) as post:
        await series.lead(post, _bench(post, config.bench, options), config.parties[1:], recorder)


async def follow_from(
    folder: Path,
    options: NodeOptions,
    recorder: Recorder,
    on_ready: Callable[[str], None],
    on_result: Callable[[Result], None],
) -> NoReturn:
    config = read_config(folder, FollowerConfig)
    async with connected(folder, config, options, config.bench.source) as post:
        bench = _bench(post, config.bench, options)
        follower = Follower(post, bench, tuple(config.parties), config.policy, recorder, on_result)
        on_ready(config.name)
        await follower.serve()


async def shine_from(
    folder: Path, light: LightOptions, options: NodeOptions, on_ready: Callable[[str], None]
) -> NoReturn:
    config = read_config(folder, SourceConfig)
    state = config.light.state
    if light.state is None and light.replay is None:
        light = replace(light, state=folder / state if names_file(state) else state)
        try:
            state_supply(light.state or "")
        except InputError as error:
            cause = str(error).removeprefix("--state ")
            raise InputError(f"{folder / CONFIG_FILE}: light.state {cause}") from error
    supply = light.supply(options)
    seed = config.light.seed if options.seed is None else options.seed
    async with connected(folder, config, options) as post:
        source = Source(post, config.parties, supply, seed)
        on_ready(config.name)
        await source.serve()


@asynccontextmanager
async def connected(
    folder: Path, config: NodeConfig, options: NodeOptions, *other_peers: str
) -> AsyncIterator[Post]:
    identity = read_identity(folder, config.name, [*config.parties, *other_peers])
    tls = client_tls(folder, config.name) if config.broker.tls else None
    broker = BrokerAddress(config.broker.host, config.broker.port, tls)
    timeout_s = options.timeout_s or config.timeout_s
    with sole_use(folder):
        async with (
            MqttTransport(config.name, broker, timeout_s) as transport,
            Post(identity, transport, timeout_s) as post,
        ):
            yield post


def _bench(post: Post, config: BenchConfig, options: NodeOptions) -> SimulatedBench:
    seed = config.seed if options.seed is None else options.seed
    return SimulatedBench(
        post, config.source, options.frames or config.frames, seed, options.axes or config.axes
    )
