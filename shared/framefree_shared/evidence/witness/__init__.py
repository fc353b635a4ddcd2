"""Criterion `witness`: the likelihood test against every separable two-qubit state."""
