"""Scenarios modelled on deployed entanglement links, and the most light that a verdict may take.

Their rates are as detected. The pair rates of `metro-bright`, `submarine` and `long-haul` are those
reported for GothamQ in New York, Malta to Sicily (arXiv:1803.00583) and 248 km near Vienna
(arXiv:2203.12417). The rest is estimated.
"""

from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

from framefree_alice.acquisition.link_state import LinkState
from framefree_alice.leader import lead_run
from framefree_alice.planner import RunPlan
from framefree_node.jobs.simulate import simulated_world
from framefree_node.options import NodeOptions
from framefree_shared.channel.run_channel import no_record
from framefree_shared.channel.transport import MemoryBroker
from framefree_shared.options import DeclaredClocks
from framefree_source.model import state_model
from framefree_source.scenario import Scenario
from tests.support.world import IDENTITIES, virtually


class Deployed(NamedTuple):
    scenario: Scenario
    declared: DeclaredClocks
    most_light_s: float


def link(pairs_hz, clicks_hz, visibility, drift_ppm=1e-4, source=None, bob=None, **every):
    usual = {"dead_time_ns": 25, "plate_start_s": 0.2, "clock_wander_ppb": 0.01}
    own, theirs = ({"background_hz": hz - pairs_hz} for hz in clicks_hz)
    theirs |= {"clock_offset_s": 100.0005, "clock_drift_ppm": drift_ppm} | (bob or {})
    return Scenario(
        format=1,
        pair_rate_hz=pairs_hz,
        visibility=visibility,
        every=usual | every,
        party={"alice": own | {"clock_offset_s": 100.0}, "bob": theirs},
        **source or {},
    )


def within(ppm):
    return DeclaredClocks(offset_within_s=1e-3, drift_within_ppm=ppm)


NOTHING = DeclaredClocks()
PASSIVE = {"passive_axes": "zx", "fibre_turned": False}
LINKS = {
    "metro-bright": Deployed(
        link(20_000, (1e6, 1e5), 0.99, 0, jitter_ps=250, clock_wander_ppb=0, fibre_turned=False),
        NOTHING,
        8,
    ),
    "metro-quartz": Deployed(
        link(700, (240e3, 40e3), 0.88, 10, jitter_ps=200, clock_wander_ppb=1, **PASSIVE),
        NOTHING,
        30,
    ),
    "submarine": Deployed(link(257, (2e6, 1500), 0.92, jitter_ps=210), within(0.001), 30),
    "intercity-passive": Deployed(
        link(150, (101e3, 221e3), 0.85, 0.067, jitter_ps=150, clock_wander_ppb=0.1, **PASSIVE),
        within(0.1),
        120,
    ),
    "long-haul": Deployed(link(9, (80e3, 80e3), 0.94, jitter_ps=35), within(0.001), 400),
    # The same link with a source that is nine times dimmer.
    "one-pair": Deployed(link(1, (9e3, 9e3), 0.94, jitter_ps=35), within(0.001), 3600),
}


def runs_on(scenario, declared=NOTHING, state="bell", seed=1, runs=1, link_state=None, **options):
    """The results of a series by the real agents, and what its leader sent and heard."""
    link_state, envelopes = link_state or LinkState(lambda follower: declared), []

    async def lead():
        light, node = (
            replace(state_model(state), scenario=scenario),
            NodeOptions(seed=seed, frames=frames),
        )
        async with simulated_world(IDENTITIES, broker, light, node) as leader:
            arguments = *leader, ["bob"], RunPlan.of(**options), recorder, None, link_state
            return [await lead_run(*arguments) for _ in range(runs)]

    keeps, frames = options.pop("keep_messages", False), options.pop("frames", None)
    broker, recorder = (
        MemoryBroker(),
        (lambda: nullcontext(envelopes.append)) if keeps else no_record,
    )
    return virtually(lead()), envelopes
