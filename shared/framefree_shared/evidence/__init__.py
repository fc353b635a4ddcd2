"""Computes the verdict from counts, without any I/O. `docs/method.md` has the proofs."""
