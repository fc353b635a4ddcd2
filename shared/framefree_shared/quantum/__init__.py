"""The physics of qubits and of polarisation, in plain NumPy and without I/O.

A measurement is an axis on the Bloch sphere, with H, D and R at the + ends of z, x and y. A setting
has one axis for each party (`axes`). Parties share no frame, so each axis is in its party's own,
and a fibre is just a rotation between `frames`.

A state is a density matrix with the first party's qubit first (`states`), and `born` gives the
chances of its outcomes. The statistics of two parties use 16 real coordinates instead, in which
those chances are linear, and those of any number use correlation tensors (`pauli`).

`plates` converts between an axis and the angles of an analyser's two wave plates, and between a
rotation and those of a compensator's three. A name ends in its unit, such as `_deg` or `_rad`.
"""
