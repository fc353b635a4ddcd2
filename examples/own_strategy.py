"""A strategy of your own: find where Bob's outcomes follow Alice's, and measure there."""

import numpy as np

import framefree as ff

X, Y, Z = np.eye(3)


def follow_alice(lab):
    for alice in (Z, X):
        # Three correlations are the components of the axis along which Bob agrees most with her.
        best = []
        for bob in (X, Y, Z):
            step = yield ff.Measure(axes=(alice, bob), pairs=300)
            best.append(step.correlation)
        yield ff.Measure(axes=(alice, best), label="best")


# framefree ends the run as soon as the evidence decides. No strategy can cause a false verdict.
for state in ("werner:0.8", "product"):
    result = ff.simulate(state, strategy=follow_alice, seed=1)
    print(f"{state}: {result.verdict} after {result.settings} settings")
