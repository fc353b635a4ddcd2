"""The claims of the method's paper, beside what this product obtains.

`theory.py`, `experiments.py` and `studies.py` each yield `Claim`s. The first two calculate with
`exact.py`. The last runs seeded trials, which `figures.py` also plots.
"""
