"""The claims of the method's paper, beside what this product obtains.

`theory.py`, `experiments.py` and `studies.py` each yield `Claim`s. The first two calculate with
`exact.py`. The studies, and the plots of `figures.py`, read the seeded trials of `sampling.py`.
"""
