"""The paper's formulas and worked examples, against exact calculation."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import permutations, product

import numpy as np

from framefree_alice.strategies.tree import Priorities
from framefree_node.paper.claim import Claim, number, sequence
from framefree_node.paper.exact import correlation, in_random_frames, steps_to_detect
from framefree_shared.quantum import states
from framefree_shared.quantum.pauli import matrix_of

_EXACT = 1e-6


def formulas() -> Iterator[Claim]:
    """Yield the claims about the paper's formulas and worked examples."""
    theta, phi = 0.3, 0.8
    size = math.sin(2 * theta)
    real, phased = (
        states.pure([math.cos(theta), 0, 0, math.sin(theta) * np.exp(1j * angle)])
        for angle in (0, phi)
    )
    total = correlation(real, "zz") ** 2 + correlation(real, "yy") ** 2
    yield number("z'z'² + y'y'² = 1 + sin²2θ, at θ = 0.3", 1 + size**2, total, _EXACT)
    sign = "with the paper's definitions the sign is minus, in its formula for cos φ too"
    yy = correlation(phased, "yy")
    yield number("y'y'' = sin 2θ cos φ, at φ = 0.8", size * math.cos(phi), yy, _EXACT, sign)
    hidden = math.hypot(yy, correlation(phased, "xy"))
    yield number("x'y'' holds what the phase hides", size, hidden, _EXACT)
    amplitude = math.sqrt(states.singlet()[1, 1].real)
    misprint = "1/√4 is a misprint for 1/√2"
    yield number("the singlet's amplitude", 1 / math.sqrt(4), amplitude, _EXACT, misprint)
    xxx = correlation(states.w(3), "xxx")
    yield number("W: xxx, as its sum is written", -0.882, xxx, 0.2, "xxx is a misprint for zzz")

    rng = np.random.default_rng(1)
    pure = [states.haar(rng) for _ in range(300)]
    worst = max(sum(correlation(state, name) ** 2 for name in ("zz", "zx", "zy")) for state in pure)
    yield Claim("anticommuting squares, 300 pure states", "at most 1", f"{worst:.3f}", worst <= 1)

    priorities = Priorities(["zz", "xx", "yy", "xy", "yx", "xz", "zx", "yz", "zy"])
    for measured in (("zz", 0.7), ("xx", 0.1), ("yy", 0.4)):
        priorities.note(*measured)
    for name, claimed in (("xy", 0.17), ("xz", 0.5), ("yz", 0.65)):
        yield number(
            f"the priority of {name} in the example", claimed, priorities.remaining[name], _EXACT
        )
    order = []
    while priorities.remaining:
        order.append(priorities.most_promising())
        priorities.note(order[-1], 0.0)
    yield sequence("the example's order", ["xy", "yx", "xz", "zx", "yz", "zy"], order)

    slowest = max(map(steps_to_detect, _aligned_bell_states()))
    note = "the shaded part of the tree is in a figure, which the text does not describe"
    yield Claim(
        "steps for Bell states along x, y or z", "shaded part", f"at most {slowest:.0f}", None, note
    )


def noisy_states() -> Iterator[Claim]:
    """Yield the claims about Werner states and states with coloured noise."""
    rng = np.random.default_rng(1)
    yield number("Werner 0.6: xx, yy and zz", -0.6, _diagonal(states.werner(0.6)), _EXACT)
    onset = _onset(lambda p: states.negativity(states.werner(p)) > 0)
    yield number("Werner: entangled above", 1 / 3, onset, 1e-3)
    bound = 1 / math.sqrt(3)
    for big in (0.5, 0.2, 0.8):
        onset = _onset(partial(_detects_werner, big))
        yield number(f"Werner: detected above, tree's threshold {big}", bound, onset, 1e-3)
    onset = _onset(lambda p: steps_to_detect(in_random_frames(states.werner(p), rng)) < math.inf)
    yield number("Werner: detected above, random frames", bound, onset, 1e-3)

    state = states.coloured(0.3)
    for name, claimed in (("xx", -0.3), ("yy", -0.3), ("zz", -1.0)):
        yield number(f"coloured 0.3: {name}", claimed, correlation(state, name), _EXACT)
    steps = max(steps_to_detect(states.coloured(p)) for p in np.geomspace(1e-4, 1, 30))
    yield Claim("coloured: steps, p from 0.0001 to 1", "2", f"{steps:.0f}", steps == 2)
    onset = _onset(lambda p: steps_to_detect(in_random_frames(states.coloured(p), rng)) < math.inf)
    yield number("coloured: detected above, random frames", 0.0, onset, 1e-3)


def _detects_werner(big: float, weight: float) -> bool:
    return steps_to_detect(states.werner(weight), big) < math.inf


def _diagonal(state: states.Density) -> float:
    """Return whichever of the correlations xx, yy and zz is furthest from zz."""
    values = [correlation(state, 2 * letter) for letter in "xyz"]
    return max(values, key=lambda value: abs(value - values[2]))


def _onset(holds: Callable[[float], bool]) -> float:
    low, high = 0.0, 1.0
    for _ in range(14):
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _aligned_bell_states() -> Iterator[states.Density]:
    for rows, signs in product(permutations(np.eye(3)), product((1, -1), repeat=3)):
        coordinates = np.eye(4)
        coordinates[1:, 1:] = np.array(rows) * signs
        if np.linalg.det(coordinates) < 0:
            yield matrix_of(coordinates.ravel())
