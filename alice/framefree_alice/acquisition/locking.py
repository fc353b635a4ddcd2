"""Finding the relation between the parties' clocks, before a run and after a lost lock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import count

import numpy as np

from framefree_alice.acquisition.benches import Acquisition
from framefree_alice.acquisition.link_state import LinkState, Rates
from framefree_shared.channel.loops import in_thread
from framefree_shared.errors import DeviceError, NoLock, Saturated
from framefree_shared.progress import Activity, doing
from framefree_shared.quantum.axes import Setting
from framefree_shared.timing.clicks import NO_CLICKS, PS_PER_S, Clicks, Times, joined
from framefree_shared.timing.clock_filter import ClockEstimate
from framefree_shared.timing.corrections import undelayed, without_echoes
from framefree_shared.timing.detectors import MOST_DEAD_SHARE, blind_ps, dead_share, echo_time_ps
from framefree_shared.timing.lock_search import FIRST_LIGHT_S, LockSearch, in_vain, most_light_s
from framefree_shared.timing.peak_search import Lock
from framefree_shared.timing.periods import comb_of, marker_periods_ps, pump_period_ps
from framefree_shared.timing.ranges import Ranges, range_of_readings, ranges_for, usual_range
from framefree_shared.timing.tracking import Tracker

_MOST_LOSSES = 3
# Dead time and echoes show in so many clicks, or else in this much light.
_FEWEST_CLICKS, _MOST_CLICKS, _LIGHT_FOR_DETECTORS_S = 20_000, 400_000, 1.0
_CLICKS_FOR_A_PERIOD = 2000
# Of the time that a limit leaves, the light for one attempt and its search get these shares.
_LIGHT_SHARE, _EFFORT_SHARE = 0.5, 0.04
# A tagger's buffer holds over twice as many, so the leader may lag behind by so many clicks.
_MOST_BUFFERED = 4_000_000
# A lost lock is given up once the link is shown to be this much dimmer than it was.
_RELOCK_DIMMING = 30


@dataclass
class Locks:
    """Each follower's lock, with the light that was searched for it and what that light showed."""

    axes: Setting
    scans: list[Clicks]  # each party's, without echoes
    locks: list[Lock] = field(default_factory=list)
    singles_per_s: tuple[float, ...] = ()
    echoes_ps: list[int] = field(default_factory=list)
    hold_offs_ps: list[int] = field(default_factory=list)
    pump_period_ps: float = 0.0

    def take_scans(self) -> list[Clicks]:
        """Return the scans, and let go of them, since they can be large."""
        scans, self.scans = self.scans, []
        return scans


async def find_locks(
    acquisition: Acquisition,
    link: LinkState,
    settings: Sequence[Setting],
    last: list[ClockEstimate] | None = None,
) -> Locks:
    """Lock every follower's clock, or raise NoLock. `last` is newer than the link's memory.

    It scans at the first of the settings. The others are tried only behind a lone detector, where
    some axes let no pair through.
    """
    followers = len(acquisition.referee.parties) - 1
    with doing("Locking the clocks") as activity:
        last = last or link.remembered_clocks(followers)
        return await _Search(acquisition, link, settings, last, activity).run()


async def relock(acquisition: Acquisition, link: LinkState, axes: Setting, losses: int) -> None:
    """Find the clocks again. `losses` counts the locks lost at this setting, this one included."""
    if losses > _MOST_LOSSES:
        raise NoLock("The clock lock keeps being lost. Check the taggers' clocks.")
    matcher, before = acquisition.matcher, acquisition.matcher.trackers
    found = await find_locks(acquisition, link, [axes], [tracker.estimate for tracker in before])
    matcher.trackers = [
        Tracker(lock.estimate, replace(old.shape, pairs_per_s=lock.shape.pairs_per_s), True)
        for lock, old in zip(found.locks, before, strict=True)
    ]
    rates = Rates(found.singles_per_s, tuple(lock.shape.pairs_per_s for lock in found.locks))
    matcher.calibration = replace(matcher.calibration, rates=rates)


class _Search:
    """Takes ever more light from all parties, until each follower's hunt has found its lock."""

    def __init__(
        self,
        acquisition: Acquisition,
        link: LinkState,
        settings: Sequence[Setting],
        last: list[ClockEstimate] | None,
        activity: Activity,
    ) -> None:
        self._activity = activity
        self._acquisition, self._link, self._last = acquisition, link, last
        self._names, self._settings = acquisition.referee.parties, settings
        self._is_relock = bool(acquisition.calibration.fits)
        self._found = Locks(settings[0], [NO_CLICKS] * len(self._names))
        self._held_s = self._searched_s = 0.0
        self._may_have_pulses = False

    async def run(self) -> Locks:
        acquisition, found = self._acquisition, self._found
        ranges = await self._read_ranges()
        acquisition.matcher.guess([(*own.hints, own.usual)[0].clock for own in ranges])
        await acquisition.set_basis(found.axes)
        await self._first_look()
        hunts, locks = [LockSearch() for _ in ranges], dict[int, Lock]()
        for attempt in count(1):
            if self._may_have_pulses and self._held_s >= 1:  # each one gives the drift better
                ranges = await self._read_ranges()
            for number in [n for n in range(len(hunts)) if n not in locks]:
                if lock := await self._attempt(number, hunts[number], ranges[number]):
                    locks[number] = lock
            if not (open_ones := [n for n in range(len(hunts)) if n not in locks]):
                break
            number = open_ones[0]
            if (light_s := self._next_light_s(number, hunts[number])) is None:
                if not (lock := await self._attempt(number, hunts[number], ranges[number], True)):
                    raise self._failure(number, hunts[number])
                locks[number] = lock
                continue
            if acquisition.ledger.one_detector_parties and attempt % 2 == 0:
                found.axes = self._settings[attempt // 2 % len(self._settings)]
                await acquisition.set_basis(found.axes)
            await self._scan_until(light_s)
        found.locks = [locks[number] for number in range(len(hunts))]
        return found

    async def _read_ranges(self) -> list[Ranges]:
        """Read all clocks together, and return where to look for each follower's."""
        own, readings = await self._acquisition.read_clocks()
        # The first pulse of a 1PPS input may take a second to come.
        found, self._may_have_pulses = [], self._searched_s < 1.5
        for number, theirs in enumerate(readings):
            measured = range_of_readings(
                (own.earliest_ps, own.latest_ps), (theirs.earliest_ps, theirs.latest_ps)
            )
            usual = usual_range(measured, self._link.declared(self._names[number + 1]))
            pulses_ps = np.array(own.pulses_ps, np.int64), np.array(theirs.pulses_ps, np.int64)
            self._may_have_pulses |= all(map(len, pulses_ps))
            found.append(
                ranges_for(usual, measured, self._last[number] if self._last else None, pulses_ps)
            )
        return found

    async def _first_look(self) -> None:
        """Scan long enough to see what the detectors do, and whether the pump is pulsed."""
        found, calibration = self._found, self._acquisition.calibration
        await self._scan_until(FIRST_LIGHT_S)
        if self._is_relock:
            found.pump_period_ps = calibration.pump_period_ps
            return
        wanted_s = min(_FEWEST_CLICKS / (min(found.singles_per_s) + 1), _LIGHT_FOR_DETECTORS_S)
        if (wanted_s := min(wanted_s, self._most_light_s)) > 1.5 * FIRST_LIGHT_S:
            await self._scan_until(wanted_s)
        firsts = [clicks[:_MOST_CLICKS] for clicks in found.scans]
        found.echoes_ps = list(map(echo_time_ps, firsts))
        found.hold_offs_ps = list(map(_hold_off_ps, firsts, found.echoes_ps, self._names))
        found.scans = list(map(without_echoes, found.scans, found.echoes_ps))
        found.pump_period_ps = pump_period_ps(*sorted(found.scans, key=len, reverse=True))
        if self._link.memory and max(map(len, firsts)) < _CLICKS_FOR_A_PERIOD:
            found.pump_period_ps = found.pump_period_ps or self._link.memory.pump_period_ps

    async def _scan_until(self, light_s: float) -> None:
        """Scan until this much light is held. If that much is held already, renew half of it."""
        acquisition, found = self._acquisition, self._found
        if light_s < 1.1 * self._held_s:
            found.scans = [clicks[len(clicks) // 2 :] for clicks in found.scans]
            self._held_s /= 2
        if found.singles_per_s:
            lag_ps = round(_MOST_BUFFERED / (max(found.singles_per_s) + 1e5) * PS_PER_S)
            acquisition.wait_until(await acquisition.now_ps() - lag_ps)
        more_s = max(light_s - self._held_s, FIRST_LIGHT_S / 2)
        parts = await acquisition.scan_all(round(more_s * PS_PER_S))
        self._held_s, self._searched_s = self._held_s + more_s, self._searched_s + more_s
        found.singles_per_s = tuple(sum(map(len, own)) / more_s for own in parts)
        self._activity.say(f"Locking the clocks: searching {self._searched_s:.3g} s of light")
        for party, echo_ps in enumerate(found.echoes_ps or [0] * len(parts)):
            new = [without_echoes(clicks, echo_ps) for clicks in parts[party]]
            found.scans[party], parts[party] = joined([found.scans[party], *new]), []

    @property
    def _most_light_s(self) -> float:
        in_time_s = self._held_s + _LIGHT_SHARE * self._acquisition.time.left_s
        return min(most_light_s(*self._found.singles_per_s), in_time_s)

    def _next_light_s(self, follower: int, hunt: LockSearch) -> float | None:
        """Return how much light the next attempt should hold, or None to give up."""
        rates, excluded = self._acquisition.calibration.rates, self._excluded_per_s(follower, hunt)
        if self._is_relock and _RELOCK_DIMMING * excluded < rates.pairs_per_s[follower]:
            return None
        light_s = hunt.next_light_s(self._most_light_s, excluded)
        is_renewal = light_s is not None and light_s < 1.1 * self._held_s
        return None if is_renewal and self._acquisition.time.left_s < self._held_s else light_s

    def _excluded_per_s(self, follower: int, hunt: LockSearch) -> float:
        """Return the pair rate that the search, or the mere lack of clicks, has ruled out."""
        fewest = min(len(self._found.scans[party]) for party in (0, follower + 1))
        return min(hunt.excluded_pairs_per_s, (fewest + 3 * math.sqrt(fewest) + 3) / self._held_s)

    async def _attempt(
        self, follower: int, hunt: LockSearch, ranges: Ranges, is_last_resort: bool = False
    ) -> Lock | None:
        acquisition, found = self._acquisition, self._found
        tick_ps = max(bench.tick_ps for bench in acquisition.referee.benches)
        given = *self._times(follower), ranges, comb_of(found.pump_period_ps, tick_ps)
        effort_s = _EFFORT_SHARE * acquisition.time.left_s
        work = partial(hunt.attempt, *given, self._held_s, effort_s)
        if is_last_resort:
            work = partial(hunt.last_resort, *given, effort_s)
        return await in_thread(work, may_hang=False)

    def _times(self, follower: int) -> tuple[Times, Times]:
        """Return the leader's and a follower's times, with any remembered delays taken out.

        All detectors' peaks then add up, which a dim link needs.
        """
        own, theirs = self._found.scans[0], self._found.scans[follower + 1]
        leader, *others = self._acquisition.referee.benches
        sizes = [(leader.detectors, bench.detectors) for bench in others]
        delays = None if self._is_relock else self._link.remembered_delays(sizes)[follower]
        if delays and np.abs([*delays.a_ps, *delays.b_ps]).max() > 2 * delays.window.sigma_ps:
            own, theirs = undelayed(own, delays.a_ps), undelayed(theirs, delays.b_ps)
        return own.times_ps, theirs.times_ps

    def _failure(self, follower: int, hunt: LockSearch) -> NoLock:
        name, singles_per_s = self._names[follower + 1], self._found.singles_per_s
        own, theirs = singles_per_s[0], singles_per_s[follower + 1]
        excluded, advice = (
            self._excluded_per_s(follower, hunt),
            hunt.advice(self._link.declared(name)),
        )
        if hunt.is_fine and self._held_s < 0.8 * most_light_s(*singles_per_s) and excluded > 1:
            advice = f"A longer `timeout_s` would search more light. {advice}"
        return NoLock(
            f"No clock lock with {name}. Among {own:,.0f} clicks/s here and {theirs:,.0f} there, "
            f"{in_vain(self._searched_s, excluded)}. Check the source, the fibres, stray light, "
            "and that tags come within each tagger's latency_s. "
            f"{advice}".strip(),
            (own, theirs),
            self._searched_s,
            excluded,
            advice,
        )


def _hold_off_ps(clicks: Clicks, echo_ps: int, name: str) -> int:
    """Return a hold-off that outlasts any echo, and the dead time of all the party's detectors."""
    if dead_share(clicks) > MOST_DEAD_SHARE:
        raise Saturated(
            f"The detectors of {name} are saturated: dead time decides too many outcomes. "
            "Turn the source down, or keep out stray light."
        )
    for detector, period_ps in marker_periods_ps(clicks).items():
        raise DeviceError(
            f"Detector {detector + 1} of {name} ticks like a clock, at {PS_PER_S / period_ps:,.6g} "
            "Hz. It is a marker, or is blinded: check which of the tagger's channels are listed."
        )
    return max(echo_ps, blind_ps(clicks, echo_ps))
