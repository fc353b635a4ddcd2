"""Counts in, verdict out. Pure; `docs/method.md` has the proofs."""
