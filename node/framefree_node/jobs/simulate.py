"""Alice, Bob and the source in one process: the real agents, over the in-memory broker."""

import asyncio
from collections.abc import AsyncIterator, Callable, Mapping
from contextlib import AsyncExitStack, asynccontextmanager

from framefree_alice.acquisition.link_state import LinkState
from framefree_alice.leader import Watcher
from framefree_alice.planner import RunPlan
from framefree_bob.follower import Follower
from framefree_broker.deploy.sites import SOURCE
from framefree_node.jobs.lead import Recording, Series
from framefree_node.options import NodeOptions
from framefree_shared.channel.dispatcher import Dispatcher
from framefree_shared.channel.loops import alongside, run_blocking
from framefree_shared.channel.transport import MemoryBroker, MemoryTransport
from framefree_shared.config.bench import BenchConfig
from framefree_shared.models import USUAL_NAMES
from framefree_shared.presentation.result import Result
from framefree_shared.protocol.keys import Identity, new_identities
from framefree_source.model import SourceModel
from framefree_source.server import Source
from framefree_source.simulated_bench import SimulatedBench


def simulated_results(
    plan: RunPlan,
    source_model: SourceModel,
    options: NodeOptions,
    runs: int = 1,
    watcher: Watcher | None = None,
) -> list[Result]:
    """Simulate a series in virtual time, without a record, and return its results."""
    results: list[Result] = []
    series = Series(plan, runs, results.append, watcher)
    run_blocking(simulate_series(series, source_model, options, Recording()), virtual_time=True)
    return results


async def simulate_series(
    series: Series, source_model: SourceModel, options: NodeOptions, recording: Recording
) -> None:
    """Run a series with all nodes in this process, and with throw-away keys."""
    parties = USUAL_NAMES[: source_model.parties]
    identities = new_identities((*parties, SOURCE))
    recorder = recording.recorder(identities[SOURCE].trust)
    world = simulated_world(identities, MemoryBroker(), source_model, options)
    async with world as (dispatcher, bench):
        link = LinkState(lambda follower: options.clocks)
        await series.lead(dispatcher, bench, parties[1:], recorder, link)


@asynccontextmanager
async def simulated_world(
    identities: Mapping[str, Identity],
    broker: MemoryBroker,
    source_model: SourceModel,
    options: NodeOptions,
    on_followed: Callable[[Result], None] | None = None,
) -> AsyncIterator[tuple[Dispatcher, SimulatedBench]]:
    """Serve the source and the followers, and yield the leader's dispatcher and bench."""
    parties = USUAL_NAMES[: source_model.parties]
    config = options.applied_to(BenchConfig(driver="simulated"))
    async with AsyncExitStack() as stack:
        dispatchers = {
            name: await stack.enter_async_context(
                Dispatcher(identity, MemoryTransport(broker, name))
            )
            for name, identity in identities.items()
        }
        benches = {name: SimulatedBench(dispatchers[name], config) for name in parties}
        servers = [Source(dispatchers[SOURCE], parties, source_model, options.seed).serve()]
        servers += [
            Follower(dispatchers[name], benches[name], [parties], on_result=on_followed).serve()
            for name in parties[1:]
        ]
        await stack.enter_async_context(alongside(*servers))
        await asyncio.sleep(0)  # lets them start listening
        yield dispatchers[parties[0]], benches[parties[0]]
