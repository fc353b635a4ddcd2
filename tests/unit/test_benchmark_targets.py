"""How the benchmarks judge a figure against its target, at each size."""

import numpy as np
import pytest

from benchmarks.estimates import Gain, Mean, Median, Share
from benchmarks.figure import Figure, Judgement
from benchmarks.simulated_runs import all_false_alarms
from benchmarks.size import Size

MET, WITHIN_CHANCE, MISSED, TOO_FEW = Judgement
EIGHT = np.arange(100, 180, 10)


@pytest.mark.parametrize(
    ("measured", "target", "small", "full"),
    [
        (Share(0.05, 20), {"at_most": 0.05}, MET, MET),
        # Of 20 trials at 5%, four or more hit with a chance of 1.6%, and five or more with 0.26%.
        (Share(0.20, 20), {"at_most": 0.05}, WITHIN_CHANCE, MISSED),
        (Share(0.25, 20), {"at_most": 0.05}, MISSED, MISSED),
        (Share(0.25, 20, worst_of=10), {"at_most": 0.05}, WITHIN_CHANCE, MISSED),
        (Share(0.75, 20), {"at_least": 0.95}, MISSED, MISSED),
        (Share(0.001, 1000), {"at_most": 0}, MISSED, MISSED),
        (Share(0.999, 1000), {"at_least": 1}, MISSED, MISSED),
        (Share(1.0, 20), {"at_least": 0.2}, TOO_FEW, MET),
        (Share(0.0, 21), {"at_least": 0.2}, MISSED, MISSED),
        (Mean([3, 3, 3, 9] * 2), {"at_most": 3.2}, WITHIN_CHANCE, MISSED),
        (Mean([4, 5] * 4), {"at_most": 3.2}, MISSED, MISSED),
        (Mean([4] * 8), {"at_most": 3.2}, MISSED, MISSED),
        (Median(EIGHT), {"at_most": 105}, WITHIN_CHANCE, MISSED),
        (Median(EIGHT), {"at_least": 175}, MISSED, MISSED),
        (Median([np.inf] * 8), {"at_most": 140}, MISSED, MISSED),
        (Median(EIGHT[:6]), {"at_most": 200}, TOO_FEW, MET),
        (Gain(EIGHT, [9 * EIGHT, 20 * EIGHT]), {"at_least": 10}, WITHIN_CHANCE, MISSED),
        (Gain(EIGHT, [5 * EIGHT, 20 * EIGHT]), {"at_least": 10}, MISSED, MISSED),
        (1.21, {"at_most": 1.2}, MISSED, MISSED),
        (np.nan, {"at_most": 1.2}, MISSED, MISSED),
        (Share(0.5, 2), {}, None, None),
    ],
)
def test_only_a_small_run_allows_for_chance(measured, target, small, full):
    figure = Figure("a figure", measured, **target)
    assert (figure.judgement(Size.SMALL), figure.judgement(Size.FULL)) == (small, full)


def test_false_alarms_that_each_case_could_hide_fail_together():
    assert Figure("a case", Share(0.1, 10), at_most=0.05).judgement(Size.SMALL) == WITHIN_CHANCE
    assert all_false_alarms([Share(0.1, 10)] * 8, 0.05).judgement(Size.SMALL) == MISSED
