"""The real agents in memory and in virtual time, over a broker that a test can corrupt."""

import asyncio
import io
from contextlib import asynccontextmanager, nullcontext
from hashlib import sha256

from framefree_alice.leader import lead_run
from framefree_alice.planner import RunPlan
from framefree_node.jobs.simulate import simulated_world
from framefree_node.options import NodeOptions
from framefree_shared.channel.loops import run_blocking
from framefree_shared.channel.transport import MemoryBroker
from framefree_shared.protocol import messages as m
from framefree_shared.protocol.envelope import unseal
from framefree_shared.protocol.keys import new_identities
from framefree_shared.protocol.record import FIRST_LINE, entry, verify_runs
from framefree_shared.protocol.session import Session
from framefree_shared.protocol.wire import unpack
from framefree_source.model import state_model

IDENTITIES = new_identities(["alice", "bob", "source"])
TRUST = IDENTITIES["alice"].trust


def kind_of(data):
    envelope = unseal(data, TRUST)
    return unpack(envelope.body)[0] if envelope.header.kind == "message" else envelope.header.kind


class Broker(MemoryBroker):
    """`meddle(sender, recipient, data)` gives the (delay, data) pairs that really arrive."""

    def __init__(self, meddle=None):
        super().__init__()
        self.meddle = meddle
        self.log = []

    def carry(self, sender, recipient, data):
        self.log.append((sender, recipient, data))
        for delay_s, copy in self.meddle(sender, recipient, data) if self.meddle else [(0, data)]:
            asyncio.get_running_loop().call_later(delay_s, self.inject, recipient, copy)

    def inject(self, recipient, data):
        self.inboxes[recipient].put_nowait(data)


@asynccontextmanager
async def world(broker, state="bell", seed=1, identities=IDENTITIES):
    options = NodeOptions(seed=seed)
    async with simulated_world(identities, broker, state_model(state), options) as leader:
        yield leader


def virtually(work):
    async def without_leaks():
        before, result = asyncio.all_tasks(), await work
        assert asyncio.all_tasks() == before
        return result

    return run_blocking(without_leaks(), virtual_time=True)


def run(broker=None, state="bell", seed=1, identities=IDENTITIES, envelopes=None, **terms):
    async def lead():
        writer = (lambda envelope: None) if envelopes is None else envelopes.append
        async with world(broker or Broker(), state, seed, identities) as (dispatcher, bench):
            return await lead_run(
                dispatcher,
                bench,
                ["bob"],
                RunPlan.of(**{"strategy": "tree"} | terms),
                lambda: nullcontext(writer),
            )

    return virtually(lead())


def record_of(envelopes):
    return FIRST_LINE + b"".join(map(entry, envelopes))


def verified(record, trust=TRUST):
    return [run.result for run in verify_runs(io.BytesIO(record).read, trust)]


def resigned(envelopes, change):
    """What colluding parties could sign: any messages, properly chained and summed up."""
    run = envelopes[0].header.run
    sessions = {
        name: Session(IDENTITIES[name], run, [peer], 0.0)
        for name, peer in (("alice", "bob"), ("bob", "alice"))
    }
    signed = []
    for envelope in envelopes:
        message = m.decode(envelope.body, m.Message.__subclasses__())
        if isinstance(message, m.Conclude):
            digest = sha256(b"".join(e.digest for e in signed[: len(envelopes) - 2])).digest()
            message = message.model_copy(update={"transcript": digest})
        signed.append(sessions[envelope.header.sender].send(m.encode(change(message)), 0.0))
        sessions[envelope.header.recipients[0]].receive(signed[-1], 0.0)
    return signed
