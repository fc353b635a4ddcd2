"""The library that every framefree node shares. It is internal: programs import `framefree`.

A party's `bench` gives clicks, and `timing` finds the pairs among them. The parties exchange the
messages of the `protocol` over a `channel`, and each adds them up to the same counts. `evidence`
tests those counts, with the physics in `quantum`, and `presentation` turns its findings into a
result. A count table skips the run: `formats` reads it, and `analysis` hands it to the same tests.

`config` reads a node's folder. Beneath all these lie small modules, such as `options`, `models`,
`errors` and `limits`. The parts are layers, whose order `docs/architecture.md` gives. None imports
a role, so whatever both a leader and a follower need belongs here.
"""
