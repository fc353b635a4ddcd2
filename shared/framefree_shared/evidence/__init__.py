"""Counts in, findings out: the statistics behind a verdict. Nothing here does I/O.

    DataSet ── proofs.solution_for ──> Proof        the leader, or `analyze`, with the solver
    DataSet + Proof ──> Findings                    everyone, without the solver

A `DataSet` is the blocks of `counts` with the `parameters` by which they are judged. A test's
evidence is an e-value: the probability that a `forecast` gave to the outcomes, over the most that
any separable source could give them. By Ville's inequality, a separable source lifts it to 1/alpha
with probability at most alpha, whenever the run is stopped. That largest probability allows for the
declared errors of the `devices`, and for unknown detector `ratios`.

`Findings` first runs the `guards`, which notice counts that no quantum state explains. It then asks
`criteria.registry` which tests apply, and `alpha` gives each its share. `rules` keeps apart what
differs for the records of earlier releases.

`witness/` has the solver and the check of its certificates, `state/` the figures for a paper, and
`link/` a link's figures. `presentation`, beside this package, turns findings into a result.
"""
