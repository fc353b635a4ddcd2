"""Root finding, with SciPy imported late: that takes longer than all the rest of a start-up."""

from collections.abc import Callable


def root(function: Callable[[float], float], low: float, high: float, precision: float) -> float:
    """Return where a function that has opposite signs at `low` and `high` crosses zero."""
    from scipy.optimize import brentq

    return float(brentq(function, low, high, xtol=precision, rtol=precision, disp=False))
