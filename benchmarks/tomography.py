"""Density matrices of published tables beside Quantum-Tomography's, and the reader's scaling."""

import json
import os
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy.linalg import sqrtm

import framefree_api as ff
from benchmarks.figure import Figure
from benchmarks.meters import timed
from benchmarks.rivals import PYTHON
from benchmarks.size import by_size
from tests.support import figures as truth

COMPARED_FILES = by_size(1, 5)  # the first of those below; the peer needs a minute for the second
FILES = {
    "kwiat/bell_psi_data.txt": {},
    "kwiat/pythoneval_video.txt": {},
    "gil/counts.csv": {},
    "ecmbi/psi_minus_20mW.csv": {"counts": "TT"},
    "james-2001/counts.csv": {},
}
# A heading, and a row for a setting's name and its four counts.
LAYOUTS = {
    "a column for each outcome": ("setting,N++,N+-,N-+,N--\n", "{},{},{},{},{}\n"),
    "a row for each outcome": (
        "setting,outcome,count\n",
        "{0},++,{1}\n{0},+-,{2}\n{0},-+,{3}\n{0},--,{4}\n",
    ),
    "a column for each projection": ("HH,HV,VH,VV,DD,DA,AD,AA\n", "{1},{2},{3},{4}," * 2 + "\n"),
}


def matrix_of(parts):
    return np.array(parts["real"]) + 1j * np.array(parts["imag"])


def beside_the_peer(folder, files):
    """Yield how well our density matrices agree with the peer's, and the ratio of the times."""
    ff.analyze(folder / next(iter(FILES)))
    for name, options in list(FILES.items())[:files]:
        command = [PYTHON, Path(__file__).with_name("tomography_worker.py"), folder / name]
        done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        theirs = json.loads(done.stdout.splitlines()[-1])
        seconds, result = timed(lambda n=name, o=options: ff.analyze(folder / n, **o))
        roots = [
            sqrtm(matrix_of(parts) + 1e-12 * np.eye(4)) for parts in (result.density_matrix, theirs)
        ]
        fidelity = np.linalg.norm(roots[0] @ roots[1], "nuc") ** 2
        yield Figure(f"{name}: fidelity of the two matrices", fidelity, ".4f", at_least=0.99)
        yield Figure(f"{name}: our time over theirs", seconds / theirs["seconds"], at_most=1)


def reading_s(heading, row, repeats):
    """Return the time to analyze a file that repeats a hundred tables in one layout."""
    rng = np.random.default_rng(1)
    state = truth.noisy([1, 0, 0, 1], 0.9)
    tables = [truth.table(state, 1000, rng) for _ in range(100)]
    rows = "".join(row.format(key, *counts) for table in tables for key, counts in table.items())
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "counts.csv")).write_text(heading + rows * repeats)
        read = partial(ff.analyze, path, criterion="squares", figures=False)
        return min(timed(read)[0] for _ in range(3))  # a single one can be half as long again


def figures(size):
    if folder := os.environ.get("FRAMEFREE_LAB_DATA"):
        yield from beside_the_peer(Path(folder), COMPARED_FILES[size])
    else:
        print("  Not compared with Quantum-Tomography: FRAMEFREE_LAB_DATA is not set.")
    for name, layout in LAYOUTS.items():
        few, many = (reading_s(*layout, repeats) for repeats in (1, 10))
        yield Figure(f"{name}: time for ten times the rows", many / few, at_most=13)
