"""The paper's decision tree, then the priority rule of its appendix."""

from collections.abc import Iterable, Mapping

from framefree_alice.strategies.bloch import local_bloch_vectors
from framefree_alice.strategies.plan import Lab, Measure, Plan, Strategy, measure_named, settings_in

BIG = 0.5

# The third setting, by whether zz and yy were big. The paper's text fixes the two mixed cases.
_THIRD = {(True, False): "yx", (False, True): "xz", (True, True): "xx", (False, False): "xx"}

# Equal priorities go in this order, which is that of the appendix's example.
_ORDER = ("zz", "yy", "xx", "xy", "yx", "xz", "zx", "yz", "zy")


def tree(lab: Lab, big: float = BIG) -> Plan:
    """Yield the settings of the paper's decision tree. A correlation is big if |T| ≥ `big`."""
    if lab.parties > 2:
        yield from _tree_of_many(lab)
        return
    seen: dict[str, float] = {}
    priorities = Priorities(name for name in _ORDER if name in lab.settings)
    while priorities.remaining:
        name = _branch(seen, big)
        if name not in priorities.remaining:
            name = priorities.most_promising()
        seen[name] = (yield Measure(lab.settings[name], label=name)).correlation or 0.0
        priorities.note(name, seen[name])


def _branch(seen: Mapping[str, float], big: float) -> str:
    """Return the decision tree's next setting, or "" once the tree has ended."""
    match list(seen):
        case []:
            return "zz"
        case ["zz"]:
            return "yy"
        case ["zz", "yy"]:
            return _THIRD[abs(seen["zz"]) >= big, abs(seen["yy"]) >= big]
    return ""


def _tree_of_many(lab: Lab) -> Plan:
    """Start along the local Bloch vectors, and go on with what commutes with the big ones."""
    settings = lab.settings
    if lab.free_axes:
        bloch = yield from local_bloch_vectors(lab)
        settings = settings_in(bloch.frames())
    priorities = Priorities(sorted(settings, key=lambda name: ["zyx".index(c) for c in name]))
    while priorities.remaining:
        name = priorities.most_promising()
        step = yield measure_named(name, settings[name], turned=lab.free_axes)
        priorities.note(name, step.correlation or 0.0)


class Priorities:
    """The priority P of each setting not yet measured, as in the paper's appendix.

    Anticommuting correlations have ΣT² ≤ 1, so a big one leaves little room for those that
    anticommute with it: for two parties, the rest of its row and column. The lowest P goes first.
    """

    def __init__(self, names: Iterable[str]) -> None:
        self.remaining = dict.fromkeys(names, 0.0)

    def note(self, measured: str, correlation: float) -> None:
        """Remove a measured setting, and add its T² to the settings that anticommute with it."""
        del self.remaining[measured]
        for name in self.remaining:
            if sum(map(str.__ne__, name, measured)) % 2:
                self.remaining[name] += correlation**2

    def most_promising(self) -> str:
        """Return the remaining setting whose P is the lowest."""
        return min(self.remaining, key=self.remaining.__getitem__)


TREE = Strategy(tree, criterion="squares", max_settings=None)
