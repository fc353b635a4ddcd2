"""Detect entanglement between two qubits of a Qiskit circuit. It needs `pip install qiskit`."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.primitives import StatevectorSampler
from qiskit.quantum_info import random_unitary

import framefree as ff


def measuring(circuit, rng):
    """Return the function that `detect` needs, for the state that this circuit prepares."""
    sampler = StatevectorSampler(seed=rng)  # an integer seed would give the same noise every time

    def measure(axes, pairs):
        whole = circuit.copy()
        for qubit, (x, y, z) in enumerate(axes):  # turn each axis to z
            whole.rz(-np.arctan2(y, x), qubit)
            whole.ry(-np.arccos(np.clip(z, -1, 1)), qubit)
        whole.measure_all()
        counts = sampler.run([whole], shots=pairs).result()[0].data.meas.get_counts()
        # Qiskit writes the first qubit last, and 0 for +.
        return {bits[::-1].replace("0", "+").replace("1", "-"): n for bits, n in counts.items()}

    return measure


def in_random_frames(circuit, rng):
    """Return the circuit with an unknown rotation of each qubit after it."""
    turned = circuit.copy()
    for qubit in range(circuit.num_qubits):
        turned.unitary(random_unitary(2, seed=rng), qubit)
    return turned


if __name__ == "__main__":
    rng, product, bell = np.random.default_rng(1), QuantumCircuit(2), QuantumCircuit(2)
    bell.h(0)
    bell.cx(0, 1)
    for name, circuit in (("Bell", bell), ("product", product)):
        print(name, ff.detect(measuring(in_random_frames(circuit, rng), rng), pairs=1000))
