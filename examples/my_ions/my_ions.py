"""A lab's own package, with a bench of numbered shots and a strategy.

Once it is installed, `--strategy row-by-row` works, and so does this in node.toml:

    [bench]
    driver = "my-ions"
    trap = "/tmp/trap.sqlite"

The ions are simulated. A file that both nodes open stands for the entanglement between them.
"""

import sqlite3
from collections.abc import Generator
from contextlib import closing

import numpy as np
from numpy.typing import NDArray

import framefree as ff


class IonBench:
    """One ion of a singlet for each shot."""

    tolerance_deg = 0.5
    shots_per_s = 500
    simulated = True

    def __init__(self, trap: str) -> None:
        # The parameters are the keys of [bench] in node.toml.
        self._trap, self._rng = trap, np.random.default_rng()
        with closing(sqlite3.connect(trap)) as file, file:
            file.execute("CREATE TABLE IF NOT EXISTS spins (shot INTEGER PRIMARY KEY, x, y, z)")

    def next_shot(self) -> int:
        with closing(sqlite3.connect(self._trap)) as file:
            return int(file.execute("SELECT COALESCE(MAX(shot) + 1, 0) FROM spins").fetchone()[0])

    def measure(self, shots: range, axes: NDArray[np.float64]) -> list[int]:
        outcomes = []
        with closing(sqlite3.connect(self._trap)) as file, file:
            file.execute("BEGIN IMMEDIATE")
            for shot, axis in zip(shots, axes, strict=True):
                # Whichever ion is measured first leaves the other one with the opposite spin.
                spin = file.execute("SELECT x, y, z FROM spins WHERE shot = ?", (shot,)).fetchone()
                outcome = 1 if self._rng.random() < (1 + axis @ (spin or (0, 0, 0))) / 2 else -1
                other = (shot, *(-outcome * axis).tolist())
                file.execute("INSERT OR IGNORE INTO spins VALUES (?, ?, ?, ?)", other)
                outcomes.append(outcome)
        return outcomes

    def close(self) -> None:
        pass


def row_by_row(lab: ff.Lab) -> Generator[ff.Measure, ff.Step, None]:
    """For each of Alice's axes, try Bob's until the correlations leave little for the rest."""
    for own in "zxy":
        found = 0.0
        for theirs in "zxy":
            if found < 0.7:
                step = yield ff.Measure(own + theirs)
                found += (step.correlation or 0.0) ** 2
