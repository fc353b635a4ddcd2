"""The paper's decision tree, then the priority rule of its appendix."""

from collections.abc import Iterable, Mapping

from framefree_alice.strategies.plan import Lab, Measure, Plan

BIG = 0.5

# The third setting, by whether zz and yy were big. The paper's text fixes the two mixed cases.
_THIRD = {(True, False): "yx", (False, True): "xz", (True, True): "xx", (False, False): "xx"}

# Equal priorities go in this order, which is that of the appendix's example.
_ORDER = ("zz", "yy", "xx", "xy", "yx", "xz", "zx", "yz", "zy")


def tree(lab: Lab) -> Plan:
    seen: dict[str, float] = {}
    while remaining := [name for name in _ORDER if name in lab.settings and name not in seen]:
        name = _branch(seen)
        if name not in remaining:
            name = most_promising(remaining, seen)
        block = yield Measure(name, lab.settings[name])
        seen[name] = block.correlation


def _branch(seen: Mapping[str, float]) -> str | None:
    """The tree's own next setting, or None past its leaves."""
    match list(seen):
        case []:
            return "zz"
        case ["zz"]:
            return "yy"
        case ["zz", "yy"]:
            return _THIRD[abs(seen["zz"]) >= BIG, abs(seen["yy"]) >= BIG]
    return None


def most_promising(remaining: Iterable[str], seen: Mapping[str, float]) -> str:
    """The lowest P_ij. Big correlations in a row or column leave little room for others there."""

    def priority(name: str) -> float:
        return sum(t**2 for other, t in seen.items() if other[0] == name[0] or other[1] == name[1])

    return min(remaining, key=priority)
