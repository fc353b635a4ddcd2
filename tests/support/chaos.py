"""A run of the real agents under random faults of the channel, and all that must hold of it."""

import asyncio
import random
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from itertools import pairwise

from framefree_alice.leader import lead_run
from framefree_alice.planner import RunPlan
from framefree_node.jobs.simulate import simulated_world
from framefree_node.options import NodeOptions
from framefree_shared.channel.dispatcher import DEFAULT_TIMEOUT_S
from framefree_shared.errors import LinkError
from framefree_shared.protocol import messages as m
from framefree_source.model import state_model
from framefree_source.scenario import Scenario
from tests.support.world import IDENTITIES, Broker, record_of, verified, virtually

CLOCKS = Scenario(
    format=1,
    pair_rate_hz=3000,
    every={"jitter_ps": 200, "efficiencies": [1, 0.8], "plate_start_s": 0.1},
    party={"bob": {"clock_offset_s": 12.5, "clock_drift_ppm": 10}},
)
USUAL = {"pairs": 400, "max_settings": 6}
STRICT = {"pairs": 400, "strict": True, "alpha": 1e-3, "max_settings": 40}
# Each is a state, the terms, and a scenario. Without one, the clocks agree.
CASES = [
    *(
        (state, USUAL | {"strategy": strategy}, None)
        for state in ("bell", "product", "werner:0.95")
        for strategy in ("tree", "adaptive")
    ),
    # Delays change which pairs are counted here, and an unlucky draw needs a seventh setting.
    ("bell", USUAL | {"max_settings": 9}, CLOCKS),
    ("bell", STRICT, None),
    ("product", USUAL, CLOCKS),
    ("product", STRICT, None),
    ("bell", STRICT | {"detector_ratio": 0.9, "max_settings": 60}, CLOCKS),
]
HANG_S = 4 * 3600  # a strict run takes some 200 turns, and each can need many tries


def weather(rng):
    """Loss, duplication, delay and so reordering, damage, replays, and perhaps a partition."""
    loss, twice, damage, replay = (rng.random() ** 3 * most for most in (0.7, 1, 0.2, 0.3))
    delay_s, past = 10 ** rng.uniform(-3, 0.3), []
    cut_at, cut_s, cut_off = rng.randrange(200), rng.uniform(0, 33), rng.choice(list(IDENTITIES))
    one_way, cut_until_s = rng.random() < 0.3, [0.0]

    def meddle(sender, recipient, data):
        now_s = asyncio.get_running_loop().time()
        past.append(data)
        if len(past) == cut_at:
            cut_until_s[0] = now_s + cut_s
        if now_s < cut_until_s[0] and cut_off in ((sender,) if one_way else (sender, recipient)):
            return []
        copies = [data] * ((rng.random() > loss) + (rng.random() < twice))
        if rng.random() < damage:
            at = rng.randrange(len(data))
            copies.append(data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :])
        if rng.random() < replay:
            copies.append(rng.choice(past))
        return [(rng.expovariate(1 / delay_s), copy) for copy in copies]

    return meddle


def stormy(case, meddle):
    """Alice's result or None, Bob's results, and her messages."""
    (state, terms, scenario), bobs, envelopes = CASES[case], [], []

    async def work():
        light, options = replace(state_model(state), scenario=scenario), NodeOptions(seed=case)
        world = simulated_world(IDENTITIES, Broker(meddle), light, options, bobs.append)
        async with world as (dispatcher, bench), asyncio.timeout(HANG_S):
            try:
                return await lead_run(
                    dispatcher,
                    bench,
                    ["bob"],
                    RunPlan.of(**terms),
                    lambda: nullcontext(envelopes.append),
                )
            except LinkError:
                return None
            finally:
                await asyncio.sleep(3 * DEFAULT_TIMEOUT_S)  # by then Bob has concluded, or given up

    return virtually(work()), bobs, envelopes


@cache
def calm(case):
    return stormy(case, None)[0]


def finishes(seed):
    """Whether the run came to a verdict. It fails on a wrong one, a disagreement or a hang."""
    case = seed % len(CASES)
    alices, bobs, envelopes = stormy(case, weather(random.Random(seed)))
    state, terms, scenario = CASES[case]
    results = [result for result in (alices, *bobs) if result]
    assert len(bobs) == 1 if alices else len(bobs) <= 1
    assert all(result == results[0] for result in results)
    if not (scenario or "strict" in terms):
        # The light is seeded, so a pair that was lost or counted twice would change the counts.
        assert all(result == calm(case) for result in results)
    # Delays can make the plates of a bet come late, which rightly leaves a run inconclusive.
    may_miss = bool(scenario and "strict" in terms)
    assert may_miss or all(result.entangled == (state != "product") for result in results)
    said = [m.decode(envelope.body, m.Message.__subclasses__()) for envelope in envelopes]
    windows = [message.windows_ps[0] for message in said if isinstance(message, m.Count)]
    assert all(earlier[1] <= later[0] for earlier, later in pairwise(windows))
    if alices:
        assert verified(record_of(envelopes)) == [alices]
    return alices is not None
