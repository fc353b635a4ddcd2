"""Measuring on after the verdict, until a figure's lower bound has reached its goal."""

from collections.abc import Sequence

import numpy as np

from framefree_alice.strategies.measure import Measure
from framefree_alice.strategies.plan import Lab
from framefree_alice.strategies.survey import strongest_settings
from framefree_shared.evidence.counts import Block
from framefree_shared.evidence.findings import Findings
from framefree_shared.evidence.proofs import with_figures
from framefree_shared.evidence.state.goals import Goal
from framefree_shared.presentation.judge import judge
from framefree_shared.presentation.reasons import goal_warning
from framefree_shared.quantum.axes import same_setting

_GROWTH = 1.5  # of the pairs, from one evaluation of the figure to the next
# A bound nears its limit as 1/√pairs. So all later gains add up to 4.4 times the last, and noise.
_LATER_GAINS, _NOISE = 6, 0.004
_FAR_SIGMAS = 4
_ROUNDS_FOR_GENUINE = 4


class UntilGoal:
    """The stopping rule of `until`. It measures all usual settings, then repeats the best ones."""

    def __init__(self, lab: Lab, goal: Goal) -> None:
        self._lab, self._goal = lab, goal
        self._round: list[Measure] = []
        self._left = 0  # of the present round
        self._evaluations = 0
        self._last_pairs = self._last_low = 0.0

    def next(self, blocks: Sequence[Block]) -> Measure | None:
        """Return the next request, or None once the goal is reached or is clearly out of reach."""
        counted = [block for block in blocks if not block.filtered]
        for name, axes in self._lab.settings.items():
            if not any(same_setting(block.axes, axes) for block in counted):
                return Measure(axes, label=name)
        if not self._left:
            pairs = sum(block.pairs for block in counted)
            if pairs >= _GROWTH * self._last_pairs and self._is_over(pairs):
                return None
            self._round = self._round or self._most_telling(counted)
            self._left = len(self._round)
        self._left -= 1
        return self._round[self._left] if self._round else None

    def _is_over(self, pairs: float) -> bool:
        """Bound the figure, and return whether the goal is reached or is clearly out of reach."""
        solution, goal = self._lab.latest(), self._goal
        proof = with_figures(solution.data_set, solution.proof)
        result = judge(Findings(solution.data_set, proof), light="measured")
        self._evaluations, self._last_pairs = self._evaluations + 1, pairs
        if goal_warning(goal, result) is None:
            return True
        if (interval := getattr(result, goal.figure)) in (None, False):
            return self._evaluations >= _ROUNDS_FOR_GENUINE
        gain, self._last_low = interval["low"] - self._last_low, interval["low"]
        # A bound may stand still at the separable limit, until the light is shown to be entangled.
        is_settling = self._evaluations > 2 and result.entangled and gain < interval["low"] / 2
        if is_settling and interval["low"] + _LATER_GAINS * max(gain, 0) + _NOISE < goal.value:
            return True
        return bool(interval["best"] + _FAR_SIGMAS * 3 / np.sqrt(pairs) < goal.value)

    def _most_telling(self, blocks: Sequence[Block]) -> list[Measure]:
        """Return the three strongest correlations' settings, or else all of the benches' own."""
        lab = self._lab
        usual = [Measure(axes, label=name) for name, axes in lab.settings.items()]
        if not (strongest := strongest_settings(lab, blocks)):
            return usual[:1] if all(bench.passive for bench in lab.benches) else usual
        return strongest + usual if self._goal.figure == "target_fidelity" else strongest
