"""Strategies that try to get separable light called entangled."""

from itertools import cycle

import numpy as np

import framefree as ff
from tests.support import coverage, oracle
from tests.support.benches import measuring

SETTINGS = {"zz": 1, "xx": 1, "yy": -1}  # the signs of a Bell state's correlations


def repeats_its_best(lab):
    last = {}
    for name, sign in SETTINGS.items():
        last[name] = sign * (yield ff.Measure(name)).correlation
    while True:
        name = max(last, key=last.get)
        last[name] = SETTINGS[name] * (yield ff.Measure(name)).correlation


def claims_false_forecasts(lab):
    """It is sure of a Bell state at first, and then that the last counts will come again."""
    expected = {k: 1 + sign * np.array([1, -1, -1, 1]) for k, sign in SETTINGS.items()}
    for name in cycle(SETTINGS):
        step = yield ff.Measure(name, forecast=expected[name])
        expected[name] = dict(step.counts)
        step.counts["++"] += 10**6


def stops_when_lucky(lab):
    """It stays at each setting until the mean is above the truth, and stops if all three are."""
    for name, sign in SETTINGS.items():
        seen = [sign * (yield ff.Measure(name)).correlation]
        while np.mean(seen) < 0.4 and len(seen) < 4:
            seen.append(sign * (yield ff.Measure(name)).correlation)


STRATEGIES = {f.__name__: f for f in (repeats_its_best, claims_false_forecasts, stops_when_lucky)}


def false_alarms(name, criterion, runs, alpha):
    """The share called entangled, on the boundary, with no tolerance to hide behind."""
    rng = np.random.default_rng(1)
    states = cycle([coverage.werner(1 / 3), coverage.werner(1 / 3), oracle.density([1, 0, 0, 0])])
    options = {
        "alpha": alpha,
        "tolerance_deg": 0,
        "detector_ratio": 1,
        "pairs": 30,
        "max_settings": 12,
    }
    return np.mean(
        [
            ff.detect(
                measuring(state, rng), strategy=STRATEGIES[name], criterion=criterion, **options
            ).entangled
            for state, _ in zip(states, range(runs), strict=False)
        ]
    )
