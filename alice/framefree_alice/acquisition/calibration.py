"""Before a run on real benches: lock the clocks, then find delays, echoes and efficiencies.

None of these clicks is counted, so what is learnt here is fixed before the counted ones exist.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from framefree_alice.acquisition.balance import Balancer, Rates, shares_to_keep
from framefree_alice.acquisition.benches import Acquisition
from framefree_shared.channel.loops import in_thread
from framefree_shared.errors import DeviceError, InputError, LinkError, NoLock, Saturated
from framefree_shared.protocol.messages import Tune, Tuning
from framefree_shared.quantum.axes import Setting, unit
from framefree_shared.timing.clicks import PS_PER_S, Clicks
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.coincidences import coincidences
from framefree_shared.timing.corrections import corrected_tags, undelayed, without_echoes
from framefree_shared.timing.detectors import (
    MAX_DELAY_PS,
    MOST_DEAD_SHARE,
    Delays,
    blind_ps,
    dead_share,
    find_delays,
    hold_off_ps,
)
from framefree_shared.timing.search import MARGIN_PS, NEEDED_PS, STRETCH_PS, find_lock
from framefree_shared.timing.tracking import Tracker
from framefree_shared.timing.widths import widest

# Oblique axes, so that hardly any state leaves a detector dark. Another is tried if one does.
_OBLIQUE = [unit(v) for v in ((3, 2, 4), (4, -3, -1), (-1, -5, 3), (2, 5, -1))]
_ATTEMPTS = 3
_MOST_CLICKS = 400_000
_ACCIDENTAL_SHARE = 0.05
_WIDEST_WINDOW_PS = 50_000


class Calibration:
    def __init__(self, acquisition: Acquisition) -> None:
        self._acquisition = acquisition
        self._benches = acquisition.referee.benches
        self._names = acquisition.referee.parties
        self._warnings: list[str] = []
        self._peak_ps = 0  # the window that the peak alone calls for
        self.rates = Rates([], [])

    async def run(self) -> None:
        """Does nothing if it is done already, or the clocks simply agree."""
        acquisition = self._acquisition
        if acquisition.trackers or not any(bench.own_clock for bench in self._benches):
            return
        for attempt in range(1, _ATTEMPTS + 1):
            axes = self._axes(attempt)
            await acquisition.set_basis(axes)
            scans = await self._scan(axes)
            echoes_ps = [hold_off_ps(clicks[:_MOST_CLICKS]) for clicks in scans]
            hold_offs = list(map(_hold_off_ps, scans, echoes_ps, self._names))
            scans = list(map(without_echoes, scans, echoes_ps))
            is_last = attempt == _ATTEMPTS
            if clocks := await self._lock(
                scans, must=is_last or not acquisition.ledger.one_detector_parties
            ):
                scans = _shared_part(scans, clocks)
                if delays := self._delays(scans, clocks, is_last):
                    break
        assert clocks and delays
        acquisition.clocks = [
            c.corrected(c.at_ps, d.shift_ps) for c, d in zip(clocks, delays, strict=True)
        ]
        tick_ps = max(bench.tick_ps for bench in self._benches)
        window = widest([each.window for each in delays]).with_tick(tick_ps)
        self._peak_ps = window.usual_ps
        all_delays = [delays[0].a_ps, *(each.b_ps for each in delays)]
        tunings = [
            Tuning(
                delays_ps=tuple(ps),
                hold_off_ps=hold_off + bench.tick_ps,  # rounding can lengthen a gap by a tick
                double_ps=self._peak_ps,
                keep=shares_to_keep(bench.efficiencies or [1.0] * len(ps)),
            )
            for ps, hold_off, bench in zip(all_delays, hold_offs, self._benches, strict=True)
        ]
        self._track(list(map(_corrected, scans, tunings)))
        acquisition.window_ps = self._window_ps(window.least_ps)
        await self._tune(tunings)
        if acquisition.referee.parameters.balanced_parties:
            balance = await Balancer(acquisition, axes, self.rates, self.relock).run()
            for party, log_ratio in balance.log_ratios.items():
                keep = shares_to_keep([math.exp(log_ratio), 1.0])
                tunings[party] = tunings[party].model_copy(update={"keep": keep})
            self._warnings += balance.warnings
            await self._tune(tunings)

    async def relock(self, axes: Setting, losses: int) -> None:
        """`losses` counts those at the present setting, this one included."""
        if losses > _ATTEMPTS:
            raise NoLock("The clock lock keeps being lost. Check the taggers' clocks.")
        scans = await self._scan(axes)
        self._acquisition.clocks = await self._lock(scans, must=True)
        self._track(_shared_part(scans, self._acquisition.clocks))

    def _window_ps(self, least_ps: int) -> int:
        if (asked_ps := self._acquisition.referee.terms.window_ps) is not None:
            # It would cut each two detectors' peak differently, which imitates correlation.
            if asked_ps < least_ps:
                raise InputError(
                    f"`window_ps` is too narrow for these detectors' jitter and ticks. "
                    f"Give at least {least_ps}ps, or leave it out."
                )
            return asked_ps
        if not self._acquisition.ledger.one_detector_parties:
            return self._peak_ps
        # The clocks must coast through dark outcomes, so it is as wide as accidentals allow.
        own, *theirs = self.rates.singles_per_s
        affordable_s = _ACCIDENTAL_SHARE * min(self.rates.pairs_per_s) / (own * max(theirs))
        return max(4 * self._peak_ps, min(round(affordable_s * PS_PER_S), _WIDEST_WINDOW_PS))

    def _axes(self, attempt: int) -> Setting:
        offers = (bench.axes or _OBLIQUE for bench in self._benches)
        return tuple(axes[(party + attempt - 1) % len(axes)] for party, axes in enumerate(offers))

    async def _scan(self, axes: Setting) -> list[Clicks]:
        # Nothing has to move, so all read their clocks at nearly the same moment.
        await self._acquisition.set_basis(axes)
        scans = await self._acquisition.scan_blindly(STRETCH_PS, MARGIN_PS)
        lengths_ps = [NEEDED_PS] + [STRETCH_PS] * (len(scans) - 1)
        singles = [len(c) * PS_PER_S / ps for c, ps in zip(scans, lengths_ps, strict=True)]
        self.rates = Rates(singles, [])
        return scans

    async def _lock(self, scans: list[Clicks], must: bool) -> list[Clock]:
        clocks = []
        for follower, clicks in enumerate(scans[1:], start=1):
            search = partial(find_lock, scans[0].times_ps, clicks.times_ps)
            lock = await in_thread(search, may_hang=False)
            if lock is None and must:
                own, theirs = (self.rates.singles_per_s[party] for party in (0, follower))
                raise NoLock(
                    f"No clock lock with {self._names[follower]}: no coincidence peak shows among "
                    f"{own:,.0f} clicks/s here and {theirs:,.0f} there. Check the source, the "
                    "fibres and stray light: it takes some 100 pairs/s, and 3% of the clicks.",
                    (own, theirs),
                )
            if lock is None:
                return []
            clocks.append(lock.clock)
        return clocks

    def _delays(self, scans: list[Clicks], clocks: list[Clock], is_last: bool) -> list[Delays]:
        """Empty if other axes should be tried."""
        own, detectors, found, warnings = scans[0], self._benches[0].detectors, [], []
        for follower, clock in enumerate(clocks, start=1):
            delays = find_delays(
                own, scans[follower], clock, (detectors, self._benches[follower].detectors)
            )
            if delays is None:
                raise LinkError(
                    f"The coincidences with {self._names[follower]} are too few to find the "
                    "detectors' delays. Raise the pair rate."
                )
            if follower > 1:  # her delays are out, but each of her detectors keeps its own jitter
                sizes = self._benches[0].detectors, self._benches[follower].detectors
                apart = find_delays(scans[0], scans[follower], clock, sizes) or delays
                delays = replace(delays, window=widest([delays.window, apart.window]))
            for side, detector in delays.unknown:
                party = side * follower
                dark = f"Detector {detector + 1} of {self._names[party]} shows no coincidences"
                if self._benches[party].passive:
                    warnings.append(
                        f"{dark}. The verdict holds only if it works, and is merely unlit."
                    )
                elif is_last:
                    raise DeviceError(
                        f"{dark} along {_ATTEMPTS} axes. Check its power, cable and channel."
                    )
                else:
                    return []
            if (
                follower == 1 < len(clocks)
            ):  # her delays are known now, so her detectors count as one
                own = undelayed(own, delays.a_ps)
                own, detectors = Clicks(own.times_ps, 0 * own.channels), 1
            found.append(delays)
        self._warnings = warnings
        return found

    def _track(self, scans: list[Clicks]) -> None:
        acquisition, pairs_per_s = self._acquisition, []
        for clock, clicks in zip(acquisition.clocks, scans[1:], strict=True):
            found = coincidences(
                [scans[0].times_ps, clock.all_to_a(clicks.times_ps)], self._peak_ps
            )
            span_ps = int(clicks.times_ps[-1] - clicks.times_ps[0]) + 1
            by_chance = self.rates.singles_per_s[0] * len(clicks) * self._peak_ps / PS_PER_S
            pairs_per_s.append(max(len(found[0]) - by_chance, 1) * PS_PER_S / span_ps)
        self.rates = Rates(self.rates.singles_per_s, pairs_per_s)
        # A block uses one basis of a passive receiver, and the filter takes its share too.
        bases = [max(1, bench.detectors // 2) for bench in self._benches]
        acquisition.trackers = [
            Tracker(clock, self._peak_ps, rate / (2 * bases[0] * their_bases))
            for clock, rate, their_bases in zip(
                acquisition.clocks, pairs_per_s, bases[1:], strict=True
            )
        ]

    async def _tune(self, tunings: list[Tuning]) -> None:
        acquisition = self._acquisition
        acquisition.receiver.tuning = tunings[0]
        tune = Tune(
            tunings=tuple(tunings),
            window_ps=acquisition.window_ps,
            offsets_ps=tuple(clock.offset_ps for clock in acquisition.clocks),
            drifts_ppm=tuple(1e6 * clock.drift for clock in acquisition.clocks),
            warnings=tuple(self._warnings),
        )
        await acquisition.channel.say(tune)


def _hold_off_ps(clicks: Clicks, echo_ps: int, name: str) -> int:
    """Long enough for any echo, and for all of the party's detectors to be awake again."""
    clicks = clicks[:_MOST_CLICKS]
    if dead_share(clicks) > MOST_DEAD_SHARE:
        raise Saturated(
            f"The detectors of {name} are saturated: dead time decides too many outcomes. "
            "Turn the source down, or keep out stray light."
        )
    return max(echo_ps, blind_ps(clicks, echo_ps))


def _corrected(clicks: Clicks, tuning: Tuning) -> Clicks:
    """Return a scan as the tuning would leave it. Only its times are used, so any coin will do."""
    clicks = undelayed(clicks, tuning.delays_ps)
    return corrected_tags(clicks, tuning.hold_off_ps, tuning.double_ps, np.random.default_rng(0))


def _shared_part(scans: list[Clicks], clocks: list[Clock]) -> list[Clicks]:
    """Once the clocks are known, the middle of the scans is enough."""
    theirs = [c[max(0, (len(c) - _MOST_CLICKS) // 2) :][:_MOST_CLICKS] for c in scans[1:]]
    ends_ps = [
        clock.to_a(int(clicks.times_ps[end]))
        for clock, clicks in zip(clocks, theirs, strict=True)
        for end in (0, -1)
    ]
    return [scans[0].between(min(ends_ps) - MAX_DELAY_PS, max(ends_ps) + MAX_DELAY_PS), *theirs]
