"""Lookup by name of the things that other packages can add: strategies, benches and drivers."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from framefree_shared.errors import InputError, quoted


@dataclass(frozen=True)
class Registry:
    """The built-in things of one kind, and those that installed packages offer."""

    kind: str  # as a message calls one of them
    group: str  # of entry points
    built_in: Mapping[str, str] = field(default_factory=dict)  # each as "module:attribute"

    def load(self, name: str, place: str) -> Any:
        """Import and return the thing of this name. `place` says where the user gave the name."""
        known = {key: EntryPoint(key, where, self.group) for key, where in self.built_in.items()}
        # Scanning the installed packages is slow, and none of them may replace a built-in.
        if name not in known:
            known = {point.name: point for point in entry_points(group=self.group)} | known
        if name not in known:
            choice = f"Use one of {', '.join(sorted(known))}, or install" if known else "Install"
            raise InputError(
                f"{place} is {quoted(name)}, which is no {self.kind} here. {choice} the package "
                "that has it."
            )
        try:
            return known[name].load()
        except Exception as error:  # a lab's own code can fail in any way
            raise InputError(
                f"{place}: the {self.kind} {name} does not load: {error!r}. Correct or reinstall "
                "its package."
            ) from error
