"""A series of runs, whichever way the leader is connected."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from framefree.bench.base import Bench
from framefree.channel.dialogue import Recorder, no_record
from framefree.channel.post import Post
from framefree.evidence.result import Result
from framefree.files.credentials import write_trust
from framefree.files.records import RecordFile
from framefree.protocol.keys import Trust
from framefree.protocol.terms import Terms
from framefree_alice.leader import Watcher, lead_run
from framefree_alice.pacing import Pace


@dataclass(frozen=True)
class Recording:
    path: Path | None = None
    overwrite: bool = False

    @property
    def keys_path(self) -> Path | None:
        return self.path and Path(f"{self.path}.keys")

    def recorder(self, passing_keys: Trust | None = None) -> Recorder:
        """Keys that live only for this process are saved beside the record, public halves only."""
        if self.path is None or self.keys_path is None:
            return no_record
        save_keys = partial(write_trust, self.keys_path, passing_keys) if passing_keys else None
        return RecordFile(self.path, self.overwrite, save_keys).run


@dataclass(frozen=True)
class Series:
    terms: Terms
    runs: int
    on_result: Callable[[Result], None]
    watcher: Watcher | None = None

    async def lead(
        self, post: Post, bench: Bench, followers: Sequence[str], recorder: Recorder
    ) -> None:
        pace = Pace()
        for _ in range(self.runs):
            self.on_result(
                await lead_run(post, bench, followers, self.terms, recorder, self.watcher, pace)
            )
