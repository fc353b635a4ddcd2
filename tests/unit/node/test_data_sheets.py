"""The errors that the template and the hardware guide derive, against Jones matrices."""

import re
import tomllib
from itertools import product

import numpy as np
import pytest

from framefree_node import templates
from framefree_shared.quantum.axes import AXES, unit
from framefree_shared.quantum.plates import Plates
from tests import ROOT
from tests.support.misaligned import PAULIS

GUIDE = (ROOT / "docs/how-to/hardware.md").read_text(encoding="utf-8")
BENCHES = {
    "guide": tomllib.loads(re.search(r"```toml\n(.*?)```", GUIDE, re.DOTALL)[1])["bench"],
    "template": tomllib.loads(templates._HARDWARE)["bench"],
}


def of_guide(row):
    return float(re.search(rf"\| {row} \| ([\d.]+)°", GUIDE)[1])


def jones(angle_deg, retardance_deg):
    cos, sin = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    turn = np.array([[cos, -sin], [sin, cos]])
    return turn @ np.diag([1, np.exp(1j * np.radians(retardance_deg))]) @ turn.T


def measured_axis(quarter_deg, half_deg, quarter_retardance_deg, half_retardance_deg):
    plates = jones(half_deg, half_retardance_deg) @ jones(quarter_deg, quarter_retardance_deg)
    return (plates[0] @ PAULIS @ plates[0].conj()).real


def worst_tilt_deg(angle_deg, retardance_deg):
    """The furthest that these errors of each plate move an axis, over many axes."""
    axes = [*AXES.values(), *map(unit, np.random.default_rng(1).normal(size=(15, 3)))]
    errors = np.array([angle_deg, angle_deg, retardance_deg, retardance_deg])
    overlaps = []
    for axis in axes:
        nominal = np.array([*Plates().angles(axis, (0.0, 0.0)), 90, 180])
        wrong = [measured_axis(*nominal + errors * signs) for signs in product((1, -1), repeat=4)]
        overlaps += list(wrong @ measured_axis(*nominal))
    return np.degrees(np.arccos(min(overlaps)))


@pytest.mark.parametrize("bench", BENCHES.values(), ids=BENCHES)
def test_the_declared_errors_cover_the_data_sheets_without_much_to_spare(bench):
    assert 0.8 < worst_tilt_deg(of_guide("repeatability"), 0) / bench["tolerance_deg"] <= 1
    fixed_deg = of_guide("accuracy") + of_guide("error of `zero_deg`")
    worst_deg = worst_tilt_deg(fixed_deg, of_guide("error of retardance"))
    assert 0.65 < worst_deg / bench["misalignment_deg"] <= 1
