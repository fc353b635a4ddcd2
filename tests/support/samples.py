"""Checkups for the tests of all that stores and shows them."""

import time
from functools import cache

from tests.support.faults import checked

NASTY = """=1+1;@x <img src=x onerror="alert(1)"> 'q' \\n | {{7*7}} é"""


@cache
def _sample(state):
    return checked(state)[0]


def checkup(state="werner:0.97", ago_s=0.0, **changes):
    return _sample(state).model_copy(update={"time_s": time.time() - ago_s} | changes)
