"""The tests of separability, each in one module, and the `registry` that chooses among them.

    witness    each pair of parties against all separable states; the default
    squares    the paper's ΣT² > 1; for three or more parties it also runs beside `witness`
    bets       strict mode, for a source that may drift or be hostile
    mixtures   genuine three-party entanglement: a second claim, which follows a verdict

The first three are subclasses of `base.Criterion`. The class says when it applies, what it needs
and what it wants from the solver. Its `check` returns instances, which hold the evidence and can
say why they have not passed. Several criteria can apply at once: they then share alpha, and one
test that passes is enough.

Followers and `verify` import these modules, so none imports the solver. The leader lends it to
`prove` and `finish`, and `check` believes nothing of their proof. `docs/architecture.md` says how
to add a criterion.
"""
