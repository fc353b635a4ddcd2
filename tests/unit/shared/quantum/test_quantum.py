import cmath

import numpy as np
import pytest

from framefree_shared.errors import InputError
from framefree_shared.quantum import states
from framefree_shared.quantum.axes import AXES, axis_of_ket, axis_of_polariser, unit
from framefree_shared.quantum.born import FILTER_AMPLITUDE, LOST, Analyser, probabilities
from framefree_shared.quantum.frames import frame_along, random_frame, triad_of
from tests.support import oracle


@pytest.mark.parametrize("parties", [2, 3])
def test_born_rule_agrees_with_projection_onto_eigenkets(parties):
    rng = np.random.default_rng(1)
    for _ in range(20):
        state = oracle.random_mixed(rng, 2**parties)
        axes = [unit(rng.normal(size=3)) for _ in range(parties)]
        found = probabilities(state, [Analyser(axis) for axis in axes])
        assert found[(slice(2),) * parties].ravel() == pytest.approx(oracle.chances(state, axes))


def test_filter_acts_on_the_state_and_loses_pairs():
    rng = np.random.default_rng(2)
    state = oracle.random_mixed(rng)
    a, b, passed = (unit(rng.normal(size=3)) for _ in range(3))
    whole, damped = map(oracle.density, oracle.eigenkets(passed))
    kraus = np.kron(np.eye(2), whole + FILTER_AMPLITUDE * damped)
    behind = kraus @ state @ kraus.conj().T
    kept = np.trace(behind).real

    found = probabilities(state, [Analyser(a), Analyser(b, passed)])
    assert found[:2, :2].ravel() == pytest.approx(kept * oracle.chances(behind, [a, b]))
    assert found[:, LOST].sum() == pytest.approx(1 - kept)


@pytest.mark.parametrize("phase", [1, -1, cmath.exp(0.7j), 1e-200, 1e200j])
def test_a_ket_times_any_factor_has_one_bloch_vector(phase):
    assert axis_of_ket(phase * 1, phase * 1j) == pytest.approx(AXES["y"])
    assert axis_of_ket(phase * 1, phase * 5e-10) == pytest.approx((1e-9, 0, 1), abs=1e-15)
    assert axis_of_ket(0, phase * 1) == pytest.approx((0, 0, -1))


def test_bloch_vectors_are_pauli_expectation_values():
    ket = oracle.random_ket(np.random.default_rng(3), 2)
    expected = [np.vdot(ket, pauli @ ket).real for pauli in oracle.PAULI.values()]
    assert axis_of_ket(*ket) == pytest.approx(expected)
    angle = np.radians(22.5)
    assert axis_of_polariser(22.5) == pytest.approx(axis_of_ket(np.cos(angle), np.sin(angle)))


def test_random_frames_are_uniform_rotations():
    rng = np.random.default_rng(4)
    frames = np.array([random_frame(rng) for _ in range(3000)])
    assert np.linalg.det(frames) == pytest.approx(1)
    assert np.abs(frames.mean(axis=0)).max() < 0.04
    assert np.abs((frames**2).mean(axis=0) - 1 / 3).max() < 0.02


@pytest.mark.parametrize("z", [(0, 0, 1), (0, 0, -1), (1e-9, 0, 1), (1, 1, 1)])
def test_a_frame_exists_along_any_axis(z):
    frame = frame_along(unit(z))
    assert frame @ frame.T == pytest.approx(np.eye(3))
    assert frame[2] == pytest.approx(unit(z))


def test_only_right_angles_make_a_triad():
    assert triad_of([AXES["z"], AXES["x"], AXES["z"]]).axes == (AXES["z"], AXES["x"])
    assert triad_of([AXES["z"], unit((1, 0, 0.1))]) is None
    assert triad_of([AXES["z"], (0, 0, -1)]) is None


def test_a_triads_skew_covers_the_way_to_an_exact_frame():
    rng = np.random.default_rng(5)
    for _ in range(200):
        axes = np.array([unit(row) for row in np.eye(3) + rng.normal(0, 0.002, (3, 3))])
        left, _, right = np.linalg.svd(axes)
        assert (
            np.linalg.norm(left @ right - axes, axis=1).max() <= triad_of(map(tuple, axes)).skew_rad
        )


@pytest.mark.parametrize(
    ("state", "diagonal"),
    [(states.werner(0.6), [-0.6, -0.6, -0.6]), (states.coloured(0.3), [-0.3, -0.3, -1])],
)
def test_named_states_have_the_papers_correlations(state, diagonal):
    found = [np.trace(state @ np.kron(p, p)).real for p in oracle.PAULI.values()]
    assert found == pytest.approx(diagonal)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.ones(3), "shape"),
        (np.ones((2, 4)), "shape"),
        (np.zeros((0, 4, 4)), "shape"),
        (np.array(1.0), "shape"),
        (np.zeros(4), "norm 0"),
        (np.array([1, 0, 0, 1]), "norm 1.414"),
        (np.array([1e300, 0, 0, 1]), "above 1"),
        (np.array([1, 0, 0, np.nan]), "finite"),
        (np.array(["a", "b", "c", "d"]), "numbers"),
        (np.eye(4), "trace 4"),
        (np.triu(np.ones((4, 4))) / 4, "Hermitian"),
        (np.array([np.eye(4) / 4, np.diag([0.6, 0.6, 0, -0.2])]), "matrix 1 .* negative"),
    ],
)
def test_what_is_no_state_is_refused_with_its_cause(array, cause):
    with pytest.raises(InputError, match=f"^here: .*{cause}"):
        states.checked_states(array, "here")


def test_a_ket_typed_with_three_decimals_is_accepted():
    (state,) = states.checked_states(np.array([[0.707], [0], [0], [0.707]]), "here")
    assert state == pytest.approx(oracle.density(oracle.PHI_PLUS))
