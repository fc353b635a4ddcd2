"""All the benches working in step, as the leader sees them. Times are by the leader's clock."""

import numpy as np

from framefree_alice.acquisition.link_state import Calibration
from framefree_alice.acquisition.pacing import CLICKS_PER_SLICE, FIRST_SLICE_PS
from framefree_shared.bench.receiver import Receiver
from framefree_shared.channel.loops import together
from framefree_shared.channel.run_channel import RunChannel
from framefree_shared.protocol import messages as m
from framefree_shared.quantum.axes import Setting
from framefree_shared.timing.clicks import PS_PER_S, Clicks, Times, joined, pack_bits, pack_doubles
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.coincidences import WINDOW_PS, Indices, coincidences
from framefree_shared.timing.tracking import Tracker

# A timetable allows this many times the slowest move so far.
_MOVE_MARGIN = 1.5


class Acquisition:
    """Moves and reads all parties' benches in step, for the length of one run."""

    def __init__(self, channel: RunChannel, receiver: Receiver) -> None:
        self.channel = channel
        self.receiver = receiver
        self.referee = channel.referee
        self.ledger = channel.referee.ledger
        self.clocks = [Clock(0, 0)] * (len(self.referee.parties) - 1)  # as tracked so far
        self.calibration = Calibration(
            tuple(self.clocks), self.referee.terms.window_ps or WINDOW_PS
        )
        self.trackers: list[Tracker] = []  # none while the clocks simply agree
        self.settled_ps = 0
        self._ready_ps = 0
        self._slowest_move_ps = 0
        self._times_moves = self.referee.terms.strict and receiver.capabilities.own_clock

    @property
    def start_ps(self) -> int:
        """The earliest time at which all analysers have settled and no slice has been taken yet."""
        theirs = zip(self.clocks, self.ledger.ready_ps, strict=True)
        return max(self._ready_ps, *(clock.to_a(ready_ps) for clock, ready_ps in theirs))

    @property
    def lost(self) -> bool:
        """Whether the clock lock with any follower is lost."""
        return any(tracker.lost for tracker in self.trackers)

    def track(self, calibration: Calibration) -> None:
        """Follow the clocks from where this calibration found them."""
        self.calibration, self.clocks = calibration, list(calibration.clocks)
        # A block uses one basis of a passive receiver, and the filter takes its share too.
        own, *theirs = (max(1, bench.detectors // 2) for bench in self.referee.benches)
        followers = zip(self.clocks, calibration.rates.pairs_per_s, theirs, strict=True)
        self.trackers = [
            Tracker(clock, calibration.peak_ps, pairs_per_s / (2 * own * bases))
            for clock, pairs_per_s, bases in followers
        ]

    async def tune(self, calibration: Calibration) -> None:
        """Have every party correct its detectors as this calibration says."""
        self.calibration, self.receiver.tuning = calibration, calibration.tunings[0]
        tune = m.Tune(
            tunings=calibration.tunings,
            window_ps=calibration.window_ps,
            offsets_ps=tuple(clock.offset_ps for clock in self.clocks),
            drifts_ppm=tuple(1e6 * clock.drift for clock in self.clocks),
            warnings=calibration.warnings,
        )
        await self.channel.say(tune)

    async def move(self, request: m.StartBlock | m.SetBasis, asked_ps: int | None = None) -> None:
        """Turn all analysers. `asked_ps` is when a timetable for this move was fixed."""
        if self._times_moves and asked_ps is None:
            asked_ps = await self.now_ps()
        own = self.receiver.set_basis(request.axes[0], filtered=False)
        self.settled_ps = await together(own, self.channel.say(request))
        self._ready_ps = max(self._ready_ps, self.settled_ps)
        if asked_ps is not None:
            # Until the clocks are locked, only her own moves can be timed.
            done_ps = self.start_ps if self.trackers else self.settled_ps
            self._slowest_move_ps = max(self._slowest_move_ps, done_ps - asked_ps)

    async def now_ps(self) -> int:
        """Return the present time. With ideal light, time passes only while they count."""
        now_ps = await self.receiver.now_ps() if self.receiver.capabilities.own_clock else 0
        return max(now_ps, self.start_ps if self.trackers else self._ready_ps)

    async def timetable(self) -> tuple[int, int]:
        """Return the present time, and one by which any move should be over.

        Counting from then on, and not from when the plates settle, hides which move was made.
        """
        now_ps = await self.now_ps()
        return now_ps, now_ps + round(_MOVE_MARGIN * self._slowest_move_ps)

    def wait_until(self, start_ps: int) -> bool:
        """Make the next slice start at this time. Return False if it has passed already."""
        is_in_time = self.start_ps <= start_ps
        self._ready_ps = max(self._ready_ps, start_ps)
        return is_in_time

    async def set_basis(self, axes: Setting) -> None:
        """Turn all analysers to these axes, without starting a block."""
        await self.move(m.SetBasis(axes=axes))

    async def count(self, length_ps: int) -> tuple[int, list[int]]:
        """Count one slice of a block. Return the pairs that it saw, and each party's clicks."""
        return await self._count(*self._next_slice(length_ps), length_ps)

    async def count_bet(self, start_ps: int, window_ps: tuple[int, int]) -> tuple[int, list[int]]:
        """Count the stretch of time that a wager fixed, and return the same as `count`.

        `start_ps` is by the leader's clock, and `window_ps` by the follower's.
        """
        length_ps = window_ps[1] - window_ps[0]
        self._ready_ps = start_ps + length_ps
        return await self._count(start_ps, (window_ps,), length_ps)

    async def _count(
        self, start_ps: int, windows_ps: tuple[tuple[int, int], ...], length_ps: int
    ) -> tuple[int, list[int]]:
        own = await together(
            self.receiver.count(start_ps, start_ps + length_ps, self.ledger.is_flipped(0)),
            self.channel.say(m.Count(windows_ps=windows_ps)),
        )
        found = self.match(own.times_ps, self.ledger.times_ps, windows_ps)
        # When a lock is lost may depend on the setting, so a bet cannot keep the pairs before it.
        room = 0 if self.lost and self.ledger.blocks[-1].bet else self.ledger.missing_pairs
        mine, *theirs = (indices[:room] for indices in found)
        picks = []
        for indices, times_ps in zip(theirs, self.ledger.times_ps, strict=True):
            picked = np.zeros(len(times_ps), dtype=np.bool_)
            picked[indices] = True
            picks.append(pack_bits(picked))
        paired = own[mine]
        await self.channel.say(
            m.Pairs(
                picks=tuple(picks),
                outcomes=pack_bits(paired.channels == 1),
                doubles=pack_doubles(paired),
                clicks=len(own),
                found=len(found[0]),
            )
        )
        return len(found[0]), [len(own), *map(len, self.ledger.times_ps)]

    async def scan(self, length_ps: int) -> list[Clicks]:
        """Return each party's coincident clicks in one slice, which is not counted as evidence."""
        start_ps, windows_ps = self._next_slice(length_ps)
        own = await together(
            self.receiver.scan(start_ps, start_ps + length_ps),
            self.channel.say(m.Scan(windows_ps=windows_ps)),
        )
        everyone = [own, *self.ledger.scans]
        found = self.match(own.times_ps, [clicks.times_ps for clicks in everyone[1:]], windows_ps)
        return [clicks[indices] for clicks, indices in zip(everyone, found, strict=True)]

    async def scan_blindly(self, length_ps: int, margin_ps: int) -> list[Clicks]:
        """Return each party's clicks, for use while the relation between the clocks is unknown.

        Each follower records for `length_ps`. The leader records for `margin_ps` longer at both
        ends, so that her clicks cover theirs.
        """
        theirs: list[list[Clicks]] = [[] for _ in self.clocks]

        async def ask() -> None:
            starts_ps = [at_ps + margin_ps for at_ps in self.ledger.settled_ps]
            starts_ps = list(map(max, starts_ps, self.ledger.ready_ps))
            done_ps, step_ps = 0, FIRST_SLICE_PS
            while step_ps := min(step_ps, length_ps - done_ps):
                windows_ps = tuple((at + done_ps, at + done_ps + step_ps) for at in starts_ps)
                await self.channel.say(m.Scan(windows_ps=windows_ps))
                for parts, clicks in zip(theirs, self.ledger.scans, strict=True):
                    parts.append(clicks)
                done_ps += step_ps
                step_ps = min(
                    PS_PER_S, step_ps * CLICKS_PER_SLICE // (1 + max(map(len, self.ledger.scans)))
                )

        async def listen() -> Clicks:
            steps = range(self.settled_ps, self._ready_ps, PS_PER_S // 4)
            return joined([await self.receiver.scan(at_ps, at_ps + steps.step) for at_ps in steps])

        self._ready_ps = self.settled_ps + length_ps + 2 * margin_ps
        return [await together(listen(), ask()), *map(joined, theirs)]

    def match(
        self, own: Times, theirs: list[Times], windows_ps: tuple[tuple[int, int], ...]
    ) -> list[Indices]:
        """Return the indices of each party's coincident clicks, and update the tracked clocks."""
        if self.trackers:
            # Behind a single detector, an outcome that never occurs is dark and yet in lock.
            may_be_dark = bool(self.ledger.one_detector_parties)
            theirs = [
                tracker.aligned(own, times_ps, *window_ps, may_be_dark)
                for tracker, times_ps, window_ps in zip(
                    self.trackers, theirs, windows_ps, strict=True
                )
            ]
            self.clocks = [tracker.clock for tracker in self.trackers]
        return coincidences([own, *theirs], self.calibration.window_ps)

    def _next_slice(self, length_ps: int) -> tuple[int, tuple[tuple[int, int], ...]]:
        start_ps = self.start_ps
        self._ready_ps = start_ps + length_ps
        theirs = zip(self.clocks, self.ledger.ready_ps, strict=True)
        starts_ps = [max(clock.to_b(start_ps), ready_ps) for clock, ready_ps in theirs]
        return start_ps, tuple((at_ps, at_ps + length_ps) for at_ps in starts_ps)
