"""The present state of each link, for the pages and the metrics.

Both read only the history, so neither can show a result that a crash would lose.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from framefree_monitor.checkup import Checkup, Status
from framefree_monitor.diagnosis import unknown
from framefree_monitor.history import Entry, History
from framefree_shared.config.links import Link
from framefree_shared.progress import length_in_words


def if_fresh(last: Checkup, now_s: float) -> Checkup:
    """Return a link's last checkup or, if that is stale, one that says so and has no figures."""
    if not last.is_stale(now_s):
        return last
    age = length_in_words(now_s - last.time_s)
    summary = f"The last result is stale: {last.diagnosis}, {age} ago."
    finding = unknown(summary, f"See that the monitor runs at {last.leader}, with the right time.")
    return last.model_copy(update=finding._asdict() | {"figures": {}, "run": None})


@dataclass(frozen=True)
class Standing:
    """How one link stands at a given time, going by its latest check."""

    link: Link
    latest: Entry | None
    now_s: float

    @property
    def name(self) -> str:
        return self.link.name or (self.latest.checkup.name if self.latest else self.link.key)

    @property
    def fresh(self) -> Checkup | None:
        """The latest checkup, or None if there is none or it is stale."""
        checkup = self.latest and self.latest.checkup
        return checkup if checkup and not checkup.is_stale(self.now_s) else None

    @property
    def status(self) -> Status:
        return self.fresh.status if self.fresh else "unknown"


@dataclass
class Board:
    """What the dashboard shows: a node's links, and the history file that holds their checks."""

    history: Path
    node: str
    links: Sequence[Link] = ()
    certificate_expiry_s: float | None = None

    def standing(self, history: History, link: Link) -> Standing:
        return Standing(link, history.latest(link.key), time.time())

    def standings(self, history: History) -> list[Standing]:
        """Return how each link stands, leaving out optional links that have no check."""
        every = (self.standing(history, link) for link in self.links)
        return [each for each in every if each.latest or not each.link.optional]
