"""Runs Quantum-Tomography in the rivals' environment. It reads the files apart from framefree."""

import ast
import csv
import json
import re
import sys
import time
from pathlib import Path

import numpy as np
from QuantumTomography import Tomography

KETS = {"h": (1, 0), "v": (0, 1), "d": (1, 1), "a": (1, -1), "r": (1, 1j), "l": (1, -1j)}


def projection_row(letters, count):
    """Return the peer's row for the count of a projection such as "HV"."""
    kets = [np.array(KETS[c]) / np.linalg.norm(KETS[c]) for c in letters.lower() if c in KETS]
    return [1, 0, 0, float(count), *kets[0], *kets[1]]


def rows_of(path):
    """Return a published table as rows in the peer's format."""
    text = path.read_text()
    if "tomo_input" in text:
        return ast.literal_eval(re.search(r"\[\[.*?\]\]", text)[0])
    rows = list(csv.reader(text.splitlines()))
    if "TT" in rows[0]:
        return [projection_row(row[1], row[4]) for row in rows[1:]]
    if "projection" in rows[0]:
        return [projection_row(*row) for row in rows[1:]]
    return [[complex(cell.replace("i", "j")) for cell in row] for row in rows]


rows = np.array(rows_of(Path(sys.argv[1])), dtype=complex)
peer = Tomography(2)
peer.conf["NDetectors"] = 1 if rows.shape[1] == 8 else 2
peer.conf["Crosstalk"] = np.eye(4)
peer.conf["Efficiency"] = np.ones(peer.conf["NDetectors"] ** 2)
peer.conf["DoAccidentalCorrection"] = 0
start = time.perf_counter()
matrix, *_ = peer.StateTomography_Matrix(rows, np.ones(len(rows)))
peer.getProperties(100)
seconds = time.perf_counter() - start
print(json.dumps({"seconds": seconds, "real": matrix.real.tolist(), "imag": matrix.imag.tolist()}))
