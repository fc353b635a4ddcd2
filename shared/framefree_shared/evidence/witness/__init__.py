"""The likelihood of a pair of parties' counts, maximised over a set of two-qubit states.

The set is usually that of all separable states, with the declared errors of the devices. The
maximum is hard to find, but a bound on it is easy to check, so the package has two halves.

Everyone uses the first. A pair's `data` have an `upper_bound`, which checks a `certificate` with a
few 4×4 eigenvalue problems. With unknown detector ratios, the certificate cuts their range into
`boxes`, in each of which a `majorant` makes the likelihood concave.

Only a leader and `analyze` use the second. The `solver` maximises a `problem`, `cover` finds the
boxes, and the `prover` decides what to solve. A fault there can cost power, but cannot cause a
false verdict.
"""
