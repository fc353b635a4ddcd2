"""Finding the relation between the parties' clocks, before a run and after a lost lock."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from framefree_alice.acquisition.benches import Acquisition
from framefree_alice.acquisition.link_state import Rates
from framefree_shared.channel.loops import in_thread
from framefree_shared.errors import NoLock
from framefree_shared.quantum.axes import Setting
from framefree_shared.timing.clicks import PS_PER_S, Clicks
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.coincidences import coincidences
from framefree_shared.timing.detectors import MAX_DELAY_PS
from framefree_shared.timing.search import MARGIN_PS, NEEDED_PS, STRETCH_PS, find_lock

MOST_CLICKS = 400_000
_MOST_LOSSES = 3


async def scan_unlocked(
    acquisition: Acquisition, axes: Setting
) -> tuple[list[Clicks], tuple[float, ...]]:
    """Return enough of each party's clicks to find a lock, and their rates in clicks a second.

    The analysers must be at these axes already, so that all read their clocks at one moment.
    """
    await acquisition.set_basis(axes)
    scans = await acquisition.scan_blindly(STRETCH_PS, MARGIN_PS)
    lengths_ps = [NEEDED_PS] + [STRETCH_PS] * (len(scans) - 1)
    return scans, tuple(len(c) * PS_PER_S / ps for c, ps in zip(scans, lengths_ps, strict=True))


async def lock_clocks(
    scans: list[Clicks], singles_per_s: Sequence[float], names: Sequence[str]
) -> tuple[Clock, ...]:
    """Return each follower's clock against the leader's, or raise NoLock."""
    clocks = []
    for follower, clicks in enumerate(scans[1:], start=1):
        search = partial(find_lock, scans[0].times_ps, clicks.times_ps)
        if (lock := await in_thread(search, may_hang=False)) is None:
            own, theirs = singles_per_s[0], singles_per_s[follower]
            raise NoLock(
                f"No clock lock with {names[follower]}: no coincidence peak shows among "
                f"{own:,.0f} clicks/s here and {theirs:,.0f} there. Check the source, the "
                "fibres and stray light: it takes some 100 pairs/s, and 3% of the clicks.",
                (own, theirs),
            )
        clocks.append(lock.clock)
    return tuple(clocks)


async def relock(acquisition: Acquisition, axes: Setting, losses: int) -> None:
    """Find the clocks again. `losses` counts the locks lost at this setting, this one included."""
    if losses > _MOST_LOSSES:
        raise NoLock("The clock lock keeps being lost. Check the taggers' clocks.")
    scans, singles_per_s = await scan_unlocked(acquisition, axes)
    clocks = await lock_clocks(scans, singles_per_s, acquisition.referee.parties)
    before = acquisition.calibration
    rates = rates_in(shared_part(scans, clocks), clocks, singles_per_s, before.peak_ps)
    acquisition.track(replace(before, clocks=clocks, rates=rates))


def rates_in(
    scans: list[Clicks], clocks: Sequence[Clock], singles_per_s: tuple[float, ...], peak_ps: int
) -> Rates:
    """Return the given singles rates, together with the rates of true pairs in these scans."""
    pairs_per_s = []
    for clock, clicks in zip(clocks, scans[1:], strict=True):
        found = coincidences([scans[0].times_ps, clock.all_to_a(clicks.times_ps)], peak_ps)
        span_ps = int(clicks.times_ps[-1] - clicks.times_ps[0]) + 1
        by_chance = singles_per_s[0] * len(clicks) * peak_ps / PS_PER_S
        pairs_per_s.append(max(len(found[0]) - by_chance, 1) * PS_PER_S / span_ps)
    return Rates(singles_per_s, tuple(pairs_per_s))


def shared_part(scans: list[Clicks], clocks: Sequence[Clock]) -> list[Clicks]:
    """Return the middle of the scans, which is enough once the clocks are known."""
    theirs = [c[max(0, (len(c) - MOST_CLICKS) // 2) :][:MOST_CLICKS] for c in scans[1:]]
    ends_ps = [
        clock.to_a(int(clicks.times_ps[end]))
        for clock, clicks in zip(clocks, theirs, strict=True)
        for end in (0, -1)
    ]
    return [scans[0].between(min(ends_ps) - MAX_DELAY_PS, max(ends_ps) + MAX_DELAY_PS), *theirs]
