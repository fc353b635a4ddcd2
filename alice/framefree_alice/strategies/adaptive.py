"""The `adaptive` strategy, which learns the state while testing it."""

from collections.abc import Generator, Sequence
from itertools import product

import numpy as np

from framefree_alice.strategies.bloch import local_bloch_vectors
from framefree_alice.strategies.plan import Lab, Measure, Plan, Strategy, measure_named, settings_in
from framefree_alice.strategies.state_posterior import Sources, StatePosterior
from framefree_shared.evidence.counts import Block, Step, block_of
from framefree_shared.evidence.criteria.registry import criterion_named
from framefree_shared.evidence.devices import DeviceErrors
from framefree_shared.evidence.proofs import Solution
from framefree_shared.evidence.ratios import RatioModel
from framefree_shared.evidence.witness.certificate import declared_errors
from framefree_shared.protocol.terms import Capabilities
from framefree_shared.quantum.axes import Setting, setting_name, unit
from framefree_shared.quantum.frames import Frame
from framefree_shared.quantum.pauli import (
    Reals,
    correlation_tensors,
    frames_of_two_biggest,
    in_settings,
    turned,
)

# Without `max_settings`, it gives up at the price of a full tomography.
_SETTINGS = 9
_FEWEST_PAIRS = 3
# Frugal blocks grow with the pairs so far, so that weak entanglement needs few decisions.
_GROWTH = 1 / 12
_SAMPLES = 32
_FIRST_TRIALS = 96
_LATER_TRIALS = 32
_TURNS_RAD = (0.3, 0.1, 0.03)
_TENSOR_SAMPLES = 16
_MOST_SETTINGS = 27
# A squared correlation below this does not repay the evidence that a new setting costs.
_NEGLIGIBLE = 0.01


def adaptive(lab: Lab) -> Plan:
    """Yield the settings at which the counts so far say that the evidence will grow most."""
    if lab.parties > 2 or not criterion_named(lab.parameters.criterion).uses_forecasts:
        yield from _biggest_correlations(lab)
        return
    detectors = lab.parameters.detectors
    posterior = StatePosterior(2, RatioModel(detectors) if detectors else None)
    blocks: list[Block] = []
    recorded = lab.recorded and list(lab.recorded)
    while recorded != [] and not _spent(lab, blocks):
        axes = _next_setting(lab, posterior, blocks, recorded)
        few = None
        if lab.terms.minimize == "pairs":
            few = max(_FEWEST_PAIRS, round(_GROWTH * sum(block.pairs for block in blocks)))
        label, forecast = setting_name(axes) or "", posterior.forecast(axes)
        block = block_of((yield Measure(axes, label=label, pairs=few, forecast=forecast)))
        blocks.append(block)
        posterior.learn([block])
        if recorded and block.pairs < (1 if few else lab.terms.pairs):
            recorded.remove(axes)  # its pairs are used up


def _spent(lab: Lab, blocks: list[Block]) -> bool:
    """Return whether the run has cost as much as a full tomography, and has no limit of its own."""
    if lab.terms.max_settings and not lab.terms.strict:
        return False
    if lab.terms.minimize == "pairs":
        return sum(block.pairs for block in blocks) >= _SETTINGS * lab.terms.pairs
    return len(blocks) >= _SETTINGS


def _next_setting(
    lab: Lab, posterior: StatePosterior, blocks: list[Block], recorded: list[Setting] | None
) -> Setting:
    # Before anything is known, no pair of settings at right angles beats another.
    if len(blocks) < 2 and (name := ("zz", "yy")[len(blocks)]) in lab.settings and not recorded:
        return lab.settings[name]
    rule = ChernoffRule(posterior, lab.latest(), declared_errors(lab.parameters))
    if recorded:
        return rule.best_of(recorded)
    return rule.best_anywhere(lab.benches)


class ChernoffRule:
    """Chernoff's rule: measure where likely states differ most from the closest separable one."""

    def __init__(
        self, posterior: StatePosterior, solution: Solution, devices: DeviceErrors
    ) -> None:
        self._likely = likely = posterior.sources(_SAMPLES)
        state, log_ratios = np.eye(16)[0], np.zeros_like(likely.log_ratios[0])  # white noise
        if closest := solution.closest_separable:
            state, log_ratios = closest.state, closest.log_ratios
        self._closest_separable = Sources(state[np.newaxis], log_ratios[np.newaxis], likely.ratios)
        self._angle_rad = devices.angle_rad
        self._rng = posterior.rng

    def best_of(self, settings: Sequence[Setting]) -> Setting:
        """Return the best of these settings."""
        return settings[int(np.argmax(self._gains(np.array(settings))))]

    def best_anywhere(self, benches: Sequence[Capabilities]) -> Setting:
        """Return the best setting that the benches offer."""
        difference = self._likely.states.mean(axis=0) - self._closest_separable.states
        left, _, right = np.linalg.svd(difference.reshape(4, 4)[1:, 1:])
        trials = np.concatenate([np.stack([left.T, right], axis=1), self._random(_FIRST_TRIALS)])
        for turn_rad in (*_TURNS_RAD, 0.0):
            trials /= np.linalg.norm(trials, axis=2, keepdims=True)
            for party, bench in enumerate(benches):
                if (axes := bench.axes) is not None:
                    nearest = np.abs(trials[:, party] @ np.transpose(axes)).argmax(axis=1)
                    trials[:, party] = np.array(axes)[nearest]
            best = trials[np.argmax(self._gains(trials))]
            trials = np.concatenate([[best], best + turn_rad * self._random(_LATER_TRIALS)])
        if self._likely.ratios:
            # Pointing the opposite way exchanges the detectors, and so tells their ratio.
            signs = product(*((1,) if bench.passive else (1, -1) for bench in benches))
            trials = best * np.array(list(signs))[:, :, np.newaxis]
            best = trials[np.argmax(self._gains(trials))]
        return tuple(map(unit, best))

    def _random(self, count: int) -> Reals:
        return self._rng.normal(size=(count, 2, 3))

    def _gains(self, settings: Reals) -> Reals:
        """Return the mean evidence per pair at each setting.

        This assumes that the closest separable state stays as it is.
        """
        likely = self._likely.chances(settings)
        separable = np.maximum(self._closest_separable.chances(settings), 1e-4)
        if self._angle_rad:  # device errors may explain this much of the difference
            gaps = np.sqrt(likely) - np.sqrt(separable)
            distances = np.maximum(np.linalg.norm(gaps, axis=2, keepdims=True), self._angle_rad)
            separable = (np.sqrt(separable) + gaps * self._angle_rad / distances) ** 2
            separable /= separable.sum(axis=2, keepdims=True)
        return np.asarray((likely * np.log(likely / separable)).sum(axis=2).mean(axis=1))


ADAPTIVE = Strategy(adaptive, max_settings=None, can_minimize_pairs=True)


def _biggest_correlations(lab: Lab) -> Plan:
    """For a sum of squares, yield the settings of one frame whose correlations seem biggest."""
    posterior, settings = StatePosterior(lab.parties), lab.settings
    if turns := lab.free_axes and lab.parties > 2:
        settings = settings_in((yield from _calibrate(lab, posterior)))
    names = list(settings)
    visits, squares = np.zeros(len(names)), np.zeros(len(names))
    for _ in range(lab.terms.max_settings or min(len(names), _MOST_SETTINGS)):
        if np.isinf(visits).all():
            return
        tensors = correlation_tensors(posterior.typical(_TENSOR_SAMPLES))
        expected = np.mean(in_settings(tensors, list(settings.values())) ** 2, axis=0)
        worth = np.where(visits == 0, expected, -1)
        if worth.max() < (_NEGLIGIBLE if squares.sum() > 1 else 0):
            worth = np.where(np.isinf(visits), -1, squares / (visits + 1))  # sharpen the big ones
        index = int(np.argmax(worth))
        block = block_of((yield measure_named(names[index], settings[names[index]], turns)))
        squares[index] = block.correlation**2 if block.pairs else squares[index]
        # A setting at which a replay has run out is never visited again.
        visits[index] += 1 if block.pairs == lab.terms.pairs or not lab.recorded else np.inf
        posterior.learn([block])


def _calibrate(lab: Lab, posterior: StatePosterior) -> Generator[Measure, Step, list[Frame]]:
    """Measure until the samples agree on the best frames, and return each party's frame.

    The sum can be tested in one frame only, so that must be fixed before the test begins.
    """
    posterior.learn((yield from local_bloch_vectors(lab)).blocks)
    for _ in range(lab.parties):
        tensors = correlation_tensors(posterior.typical(_TENSOR_SAMPLES))
        frames = frames_of_two_biggest(tensors.mean(axis=0), posterior.rng)
        if _agree(turned(tensors, frames).reshape(_TENSOR_SAMPLES, -1)):
            return frames
        axes = tuple(unit(posterior.rng.normal(size=3)) for _ in range(lab.parties))
        posterior.learn([block_of((yield Measure(axes, calibration=True)))])
    tensors = correlation_tensors(posterior.typical(_TENSOR_SAMPLES))
    return frames_of_two_biggest(tensors.mean(axis=0), posterior.rng)


def _agree(correlations: Reals) -> bool:
    biggest = np.argsort(np.abs(correlations.mean(axis=0)))[-2:]
    return bool(correlations[:, biggest].std(axis=0).max() < 0.1)
