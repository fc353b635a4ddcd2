"""What a follower does for each of the leader's requests, once its referee has passed it."""

import secrets

from framefree_shared.bench.receiver import Receiver
from framefree_shared.channel.run_channel import Dialogue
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


async def work_bench(dialogue: Dialogue, receiver: Receiver, party: int) -> None:
    """Until the leader concludes."""
    ledger = dialogue.referee.ledger
    while not isinstance(request := await dialogue.hear(), m.Conclude):
        match request:
            case m.Point() | m.Aim():
                filtered = party == 1 and bool(ledger.blocks) and ledger.blocks[-1].filtered
                if filtered and not receiver.abilities.has_filter:
                    raise LinkError("This bench has no filter. Use another strategy.")
                if not receiver.abilities.offers(request.axes[party]):
                    raise LinkError("This bench does not offer that axis.")
                await dialogue.say(
                    m.Settled(at_ps=await receiver.point(request.axes[party], filtered))
                )
            case m.Wager():
                await dialogue.say(m.Coin(nonce=secrets.token_bytes(16)))
            case m.Tune():
                receiver.tuning = request.tunings[party]
                await dialogue.say(m.Tuned())
            case m.Scan():
                start_ps, stop_ps = request.windows_ps[party - 1]
                clicks = await receiver.scan(start_ps, stop_ps)
                channels = pack_channels(clicks.channels, receiver.abilities.detectors)
                await dialogue.say(
                    m.Scanned(gaps=_gaps(clicks, start_ps), count=len(clicks), channels=channels)
                )
            case m.Count():
                start_ps, stop_ps = request.windows_ps[party - 1]
                clicks = await receiver.count(start_ps, stop_ps, ledger.is_flipped(party))
                await dialogue.say(m.ClickTimes(gaps=_gaps(clicks, start_ps), count=len(clicks)))
                # Outcomes stay here until the leader has committed to her choice of pairs.
                await dialogue.hear()
                paired = clicks[ledger.picks[party - 1]]
                minus = pack_bits(paired.channels == 1)
                await dialogue.say(m.Outcomes(outcomes=minus, doubles=pack_doubles(paired)))


def _gaps(clicks: Clicks, start_ps: int) -> bytes:
    if len(clicks) > MAX_CLICKS_PER_SLICE:
        raise LinkError(
            f"The count rate leapt, and {len(clicks):,} clicks do not fit one message. "
            "Look for stray light, and run again."
        )
    return pack_times(clicks.times_ps, start_ps)
