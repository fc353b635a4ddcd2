"""The two sizes at which the benchmarks run."""

from enum import Enum


class Size(Enum):
    """A run's size. Its value is the largest p-value at which a statistical target is missed."""

    SMALL = 0.01
    FULL = 1.0  # the value alone decides


def by_size(small, full):
    """Return a table of one quantity, to be indexed with a `Size`."""
    return {Size.SMALL: small, Size.FULL: full}
