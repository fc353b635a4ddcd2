"""The figures for a paper about two parties' state: its matrix, fidelity and concurrence.

The best `estimates` are those of the likeliest state. Each lower bound is a certificate that the
counts exclude all states beyond it, at the verdict's alpha: `certifying` finds these with the
solver, and `bounds` checks them without it. `targets` reads the options `target` and `until`.
"""
