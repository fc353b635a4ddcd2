"""How each link stands now. Pages and metrics read only the history, so none can show a result
that a crash would lose."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from framefree_monitor.checkup import Checkup, Status
from framefree_monitor.history import Entry, History
from framefree_shared.config.links import Link


@dataclass(frozen=True)
class Standing:
    link: Link
    latest: Entry | None
    now_s: float

    @property
    def name(self) -> str:
        return self.link.name or (self.latest.checkup.name if self.latest else self.link.key)

    @property
    def fresh(self) -> Checkup | None:
        checkup = self.latest and self.latest.checkup
        return checkup if checkup and not checkup.is_stale(self.now_s) else None

    @property
    def status(self) -> Status:
        return self.fresh.status if self.fresh else "unknown"


@dataclass
class Board:
    history: Path
    node: str
    links: Sequence[Link] = ()
    certificate_expiry_s: float | None = None
    now_s: Callable[[], float] = field(default=time.time)

    def standing(self, history: History, link: Link) -> Standing:
        return Standing(link, history.latest(link.key), self.now_s())

    def standings(self, history: History) -> list[Standing]:
        every = (self.standing(history, link) for link in self.links)
        return [each for each in every if each.latest or not each.link.optional]
