"""Calibrating a link before a run: the clocks, then the detectors' delays, echoes and efficiencies.

None of these clicks is counted, so what is learnt here is fixed before the counted ones exist.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from framefree_alice.acquisition.balance import Balancer, shares_to_keep
from framefree_alice.acquisition.benches import Acquisition
from framefree_alice.acquisition.link_state import Calibration, Rates
from framefree_alice.acquisition.locking import (
    MOST_CLICKS,
    lock_clocks,
    rates_in,
    scan_unlocked,
    shared_part,
)
from framefree_shared.errors import DeviceError, InputError, LinkError, NoLock, Saturated
from framefree_shared.protocol.messages import Tuning
from framefree_shared.protocol.referee import Referee
from framefree_shared.quantum.axes import Setting, unit
from framefree_shared.timing.clicks import PS_PER_S, Clicks
from framefree_shared.timing.clock import Clock
from framefree_shared.timing.corrections import corrected_tags, undelayed, without_echoes
from framefree_shared.timing.detectors import (
    MOST_DEAD_SHARE,
    Delays,
    blind_ps,
    dead_share,
    find_delays,
    hold_off_ps,
)
from framefree_shared.timing.widths import Window, widest

# Oblique axes, so that hardly any state leaves a detector dark. Another is tried if one does.
_OBLIQUE = [unit(v) for v in ((3, 2, 4), (4, -3, -1), (-1, -5, 3), (2, 5, -1))]
_ATTEMPTS = 3
_ACCIDENTAL_SHARE = 0.05
_WIDEST_WINDOW_PS = 50_000


class _DarkDetector(DeviceError):
    """A detector shows no coincidences, perhaps only because the axes leave it dark."""


async def calibrate(acquisition: Acquisition) -> Calibration:
    """Calibrate the link, put the result to use in this run, and return it."""
    referee = acquisition.referee
    if not any(bench.own_clock for bench in referee.benches):
        return acquisition.calibration
    calibration, axes = await _measure_along_any_axes(acquisition)
    acquisition.track(calibration)
    await acquisition.tune(calibration)
    if referee.parameters.balanced_parties:
        balance, tunings = await Balancer(acquisition, axes).run(), list(calibration.tunings)
        for party, log_ratio in balance.log_ratios.items():
            keep = shares_to_keep([math.exp(log_ratio), 1.0])
            tunings[party] = tunings[party].model_copy(update={"keep": keep})
        warnings = (*calibration.warnings, *balance.warnings)
        calibration = replace(calibration, tunings=tuple(tunings), warnings=warnings)
        await acquisition.tune(calibration)
    return calibration


async def _measure_along_any_axes(acquisition: Acquisition) -> tuple[Calibration, Setting]:
    offers, attempt = [bench.axes or _OBLIQUE for bench in acquisition.referee.benches], 0
    while True:
        axes = tuple(own[(party + attempt) % len(own)] for party, own in enumerate(offers))
        attempt += 1
        try:
            return await _measure(acquisition, axes), axes
        except (_DarkDetector, NoLock) as error:
            # Behind a lone detector, these axes may simply let no pair through.
            may_help = isinstance(error, _DarkDetector) or acquisition.ledger.one_detector_parties
            if attempt == _ATTEMPTS or not may_help:
                raise


async def _measure(acquisition: Acquisition, axes: Setting) -> Calibration:
    """Return the calibration that one scan along these axes gives."""
    referee = acquisition.referee
    await acquisition.set_basis(axes)
    scans, singles_per_s = await scan_unlocked(acquisition, axes)
    echoes_ps = [hold_off_ps(clicks[:MOST_CLICKS]) for clicks in scans]
    hold_offs_ps = list(map(_hold_off_ps, scans, echoes_ps, referee.parties))
    scans = list(map(without_echoes, scans, echoes_ps))
    clocks = await lock_clocks(scans, singles_per_s, referee.parties)
    scans = shared_part(scans, clocks)
    delays, warnings = _delays(referee, scans, clocks)
    clocks = tuple(c.corrected(c.at_ps, d.shift_ps) for c, d in zip(clocks, delays, strict=True))
    tick_ps = max(bench.tick_ps for bench in referee.benches)
    window = widest([each.window for each in delays]).with_tick(tick_ps)
    all_delays_ps = [delays[0].a_ps, *(each.b_ps for each in delays)]
    tunings = tuple(
        Tuning(
            delays_ps=tuple(delays_ps),
            hold_off_ps=own_ps + bench.tick_ps,  # rounding can lengthen a gap by a tick
            double_ps=window.usual_ps,
            keep=shares_to_keep(bench.efficiencies or [1.0] * len(delays_ps)),
        )
        for delays_ps, own_ps, bench in zip(
            all_delays_ps, hold_offs_ps, referee.benches, strict=True
        )
    )
    rates = rates_in(list(map(_corrected, scans, tunings)), clocks, singles_per_s, window.usual_ps)
    window_ps = _window_ps(referee, window, rates)
    return Calibration(clocks, window_ps, window.usual_ps, tunings, rates, tuple(warnings))


def _window_ps(referee: Referee, window: Window, rates: Rates) -> int:
    if (asked_ps := referee.terms.window_ps) is not None:
        # It would cut each two detectors' peak differently, which imitates correlation.
        if asked_ps < window.least_ps:
            raise InputError(
                "`window_ps` is too narrow for these detectors' jitter and these taggers' ticks. "
                f"Give at least {window.least_ps}ps, or leave it out."
            )
        return asked_ps
    if not referee.ledger.one_detector_parties:
        return window.usual_ps
    # The clocks must coast through dark outcomes, so it is as wide as accidentals allow.
    own, *theirs = rates.singles_per_s
    affordable_s = _ACCIDENTAL_SHARE * min(rates.pairs_per_s) / (own * max(theirs))
    return max(4 * window.usual_ps, min(round(affordable_s * PS_PER_S), _WIDEST_WINDOW_PS))


def _delays(
    referee: Referee, scans: list[Clicks], clocks: Sequence[Clock]
) -> tuple[list[Delays], list[str]]:
    """Return the delays between the leader's detectors and each follower's, and any warnings."""
    benches, names = referee.benches, referee.parties
    own, detectors, found, warnings = scans[0], benches[0].detectors, [], []
    for follower, clock in enumerate(clocks, start=1):
        theirs = benches[follower].detectors
        if (delays := find_delays(own, scans[follower], clock, (detectors, theirs))) is None:
            raise LinkError(
                f"The coincidences with {names[follower]} are too few to find the "
                "detectors' delays. Raise the pair rate."
            )
        if follower > 1:  # her delays are out, but each of her detectors keeps its own jitter
            sizes = benches[0].detectors, theirs
            apart = find_delays(scans[0], scans[follower], clock, sizes) or delays
            delays = replace(delays, window=widest([delays.window, apart.window]))
        for side, detector in delays.unknown:
            party = side * follower
            dark = f"Detector {detector + 1} of {names[party]} shows no coincidences"
            if not benches[party].passive:
                raise _DarkDetector(
                    f"{dark} along {_ATTEMPTS} axes. Check its power, cable and channel."
                )
            warnings.append(f"{dark}. The verdict holds only if it works, and is merely unlit.")
        if follower == 1 < len(clocks):  # her delays are known now, so her detectors count as one
            own = undelayed(own, delays.a_ps)
            own, detectors = Clicks(own.times_ps, 0 * own.channels), 1
        found.append(delays)
    return found, warnings


def _hold_off_ps(clicks: Clicks, echo_ps: int, name: str) -> int:
    """Return a hold-off that outlasts any echo, and the dead time of all the party's detectors."""
    clicks = clicks[:MOST_CLICKS]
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
