import numpy as np
import pytest

from framefree_shared.quantum.axes import AXES, unit
from framefree_shared.quantum.plates import Plate, Plates
from tests.support import oracle

REAL = Plates(Plate(91.2, zero_deg=17.3), Plate(178.5, zero_deg=-101.0))
AT_POLES = [unit(v) for pole in (*np.eye(3), *-np.eye(3)) for v in (pole, pole + 1e-9)]


def jones_axis(plates, angles):
    """The Bloch vector of the light that passes, by Jones matrices."""
    passed = np.array([1, 0], dtype=complex)
    for plate, reading_deg in zip((plates.half, plates.quarter), angles[::-1], strict=True):
        turn = np.radians(reading_deg - plate.zero_deg)
        rotation = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
        matrix = rotation @ np.diag([1, np.exp(1j * np.radians(plate.retardance_deg))]) @ rotation.T
        passed = matrix.conj().T @ passed
    return np.array([np.vdot(passed, pauli @ passed).real for pauli in oracle.PAULI.values()])


@pytest.mark.parametrize("plates", [Plates(), REAL, Plates(Plate(-90.0), Plate(-180.0))])
def test_jones_matrices_confirm_the_angles(plates):
    rng = np.random.default_rng(1)
    misses_deg = []
    for axis in [*AT_POLES, *(unit(rng.normal(size=3)) for _ in range(60))]:
        angles = plates.angles(axis, tuple(rng.uniform(0, 360, 2)))
        assert all(0 <= angle <= 360 for angle in angles)
        assert plates.axis(angles) == pytest.approx(jones_axis(plates, angles))
        misses_deg.append(np.degrees(np.linalg.norm(jones_axis(plates, angles) - axis)))
    assert max(misses_deg) <= plates.blind_deg + 0.02 < (3 if plates is REAL else 0.021)
    assert np.median(misses_deg) < 0.011


def test_the_move_is_the_shortest():
    rng, grid = np.random.default_rng(2), np.arange(0, 360, 22.5)
    everywhere = [(q, h) for q in grid for h in grid]
    for axis in AXES["z"], AXES["x"]:
        present = rng.uniform(0, 360, 2)
        ways = [
            np.abs(a - present).max()
            for a in everywhere
            if np.allclose(jones_axis(Plates(), a), axis)
        ]
        assert np.abs(Plates().angles(axis, tuple(present)) - present).max() == pytest.approx(
            min(ways)
        )
    # For R any angle of the quarter-wave plate serves, so the two share the way.
    assert Plates().angles(AXES["y"], (123.0, 100.0)) == pytest.approx((123, 100), abs=25)
