"""What a follower does for each of the leader's requests, once its referee has passed it."""

import secrets

from framefree_shared.bench.receiver import Receiver
from framefree_shared.channel.run_channel import RunChannel
from framefree_shared.errors import LinkError
from framefree_shared.limits import MAX_CLICKS_PER_SLICE
from framefree_shared.protocol import messages as m
from framefree_shared.timing.clicks import (
    Clicks,
    pack_bits,
    pack_channels,
    pack_doubles,
    pack_times,
)


async def answer_requests(channel: RunChannel, receiver: Receiver, party: int) -> None:
    """Carry out and answer the leader's requests, until the leader concludes the run."""
    ledger = channel.referee.ledger
    while not isinstance(request := await channel.hear(), m.Conclude):
        match request:
            case m.StartBlock() | m.SetBasis():
                filtered = party == 1 and bool(ledger.blocks) and ledger.blocks[-1].filtered
                if filtered and not receiver.capabilities.has_filter:
                    raise LinkError("This bench has no filter. Use another strategy.")
                if not receiver.capabilities.offers(request.axes[party]):
                    raise LinkError("This bench does not offer that axis.")
                await channel.say(
                    m.Settled(at_ps=await receiver.set_basis(request.axes[party], filtered))
                )
            case m.Wager():
                await channel.say(m.Coin(nonce=secrets.token_bytes(16)))
            case m.Tune():
                receiver.tuning = request.tunings[party]
                await channel.say(m.Tuned())
            case m.Scan():
                start_ps, stop_ps = request.windows_ps[party - 1]
                clicks = await receiver.scan(start_ps, stop_ps)
                channels = pack_channels(clicks.channels, receiver.capabilities.detectors)
                await channel.say(
                    m.Scanned(gaps=_gaps(clicks, start_ps), count=len(clicks), channels=channels)
                )
            case m.Count():
                start_ps, stop_ps = request.windows_ps[party - 1]
                clicks = await receiver.count(start_ps, stop_ps, ledger.is_flipped(party))
                await channel.say(m.ClickTimes(gaps=_gaps(clicks, start_ps), count=len(clicks)))
                # Outcomes stay here until the leader has committed to her choice of pairs.
                await channel.hear()
                paired = clicks[ledger.picks[party - 1]]
                minus = pack_bits(paired.channels == 1)
                await channel.say(m.Outcomes(outcomes=minus, doubles=pack_doubles(paired)))


def _gaps(clicks: Clicks, start_ps: int) -> bytes:
    if len(clicks) > MAX_CLICKS_PER_SLICE:
        raise LinkError(
            f"The count rate leapt, and {len(clicks):,} clicks do not fit one message. "
            "Look for stray light, and run again."
        )
    return pack_times(clicks.times_ps, start_ps)
