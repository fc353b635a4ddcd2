"""Measuring functions for benches with honest mistakes, by the Born rule and Jones matrices."""

import numpy as np
from scipy.spatial.transform import Rotation

from tests.support import oracle

BELL = oracle.density(np.array([1, 0, 0, 1]) / np.sqrt(2))
DEPHASED = np.diag([0.4975, 0.0025, 0.0025, 0.4975])  # a Bell source that has lost its coherence
PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])


def behind_stuck_plate(axis, plate, stuck_rad):
    """The axis that is really measured if the "quarter" or the "half" wave plate does not turn."""

    def real(quarter, half):
        ket = np.array([1, 0j])
        for angle, phase in ((half, -1), (quarter, -1j)):
            turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
            ket = turn @ np.diag([1, phase]) @ turn.T @ ket
        return (ket.conj() @ PAULI @ ket).real

    tilt, ellipticity = np.arctan2(axis[0], axis[2]) / 2, np.arcsin(np.clip(axis[1], -1, 1)) / 2
    halves = (tilt + ellipticity) / 2, (tilt - ellipticity) / 2
    half = max(halves, key=lambda angle: real(tilt, angle) @ axis)
    return real(stuck_rad, half) if plate == "quarter" else real(tilt, stuck_rad)


def bench(seed, state=DEPHASED, stuck=(), plate=None, turn_deg=None, ratio=1.0, error_deg=0.0):
    """Return a measuring function in random frames.

    The parties in `stuck` always measure the light's own z. `plate` is stuck at the last party,
    whose fibre has turned by `turn_deg(n)` at the nth call. Each axis is `error_deg` off, afresh.
    """
    rng, parties = np.random.default_rng(seed), len(state).bit_length() - 1
    frames = Rotation.random(parties, random_state=rng)
    hinge, stuck_rad, calls = frames[0].inv().apply([1, 0, 0]), rng.uniform(0, np.pi), []
    gains = np.array([ratio ** outcome.bit_count() for outcome in range(len(state))])

    def measure(axes, pairs):
        calls.append(axes)
        real = [np.array(axis) for axis in axes]
        if plate:
            real[-1] = behind_stuck_plate(real[-1], plate, stuck_rad)
        if turn_deg:
            real[-1] = Rotation.from_rotvec(hinge * turn_deg(len(calls)), True).apply(real[-1])
        if error_deg:
            real = [oracle.tilted(axis, rng.normal(size=3), error_deg) for axis in real]
        real = [(0, 0, 1) if p in stuck else frames[p].apply(axis) for p, axis in enumerate(real)]
        chances = np.clip(oracle.chances(state, real), 0, 1) * gains
        return rng.multinomial(pairs, chances / chances.sum())

    measure.calls = calls
    return measure
