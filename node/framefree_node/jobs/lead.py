"""The leader's job: a series of runs, with the record that keeps them."""

import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from framefree_alice.acquisition.link_state import LinkState
from framefree_alice.leader import Watcher, lead_run
from framefree_alice.planner import RunPlan
from framefree_node.folder import node_in, party_of
from framefree_node.known_links import link_state_of
from framefree_node.options import NodeOptions
from framefree_shared.bench.base import Bench
from framefree_shared.channel.dispatcher import Dispatcher
from framefree_shared.channel.run_channel import Recorder, no_record
from framefree_shared.config.credentials import write_trust
from framefree_shared.config.links import chosen_link
from framefree_shared.config.node import LeaderConfig
from framefree_shared.errors import NotRecorded
from framefree_shared.evidence.counts import Step
from framefree_shared.formats.records import RecordFile
from framefree_shared.presentation.result import Result
from framefree_shared.progress import doing
from framefree_shared.protocol.keys import TrustedKeys


class Recording:
    """Where a command keeps its runs, if anywhere. A bad path is refused at once."""

    def __init__(self, path: Path | None = None, overwrite: bool = False) -> None:
        self._file = None if path is None else RecordFile(path, overwrite)
        self.keys_path = Path(f"{path}.keys")

    @property
    def runs_kept(self) -> int:
        return self._file.runs_kept if self._file else 0

    @property
    def runs_missing(self) -> int:
        return self._file.runs_missing if self._file else 0

    def recorder(self, throwaway_keys: TrustedKeys | None = None) -> Recorder:
        """Return the recorder to which runs write their transcripts.

        `throwaway_keys` are the public halves of keys that live only as long as this process. They
        are saved beside the record, so that it can be verified later.
        """
        if self._file is None:
            return no_record
        save_keys = partial(write_trust, self.keys_path, throwaway_keys) if throwaway_keys else None
        return partial(self._file.run, save_keys)

    def check_complete(self) -> None:
        """Raise NotRecorded if a finished run is missing from the record."""
        if self._file and (missing := self.runs_missing):
            runs = missing + self.runs_kept
            noun, verb = "runs" if runs > 1 else "run", "are" if missing > 1 else "is"
            raise NotRecorded(
                f"{missing} of {runs} {noun} {verb} missing from the record. "
                f"{self._file.last_trouble}"
            )


@dataclass(frozen=True)
class Series:
    """A number of runs with the same plan, and the callbacks that receive their results."""

    plan: RunPlan
    runs: int
    on_result: Callable[[Result], None]
    watcher: Watcher | None = None
    on_cut_short: Callable[[list[Step]], None] | None = None

    async def lead(
        self,
        dispatcher: Dispatcher,
        bench: Bench,
        followers: Sequence[str],
        recorder: Recorder,
        link: LinkState,
    ) -> None:
        """Lead the runs in turn, passing what is known of the link from each to the next."""
        began_s = time.monotonic()
        for done in range(self.runs):
            each_s = (time.monotonic() - began_s) / done if done else math.inf
            place = f"Run {done + 1} of {self.runs}" if self.runs > 1 else ""
            with doing(place, each_s * (self.runs - done)):
                result = await lead_run(
                    dispatcher,
                    bench,
                    followers,
                    self.plan,
                    recorder,
                    self.watcher,
                    link,
                    self.on_cut_short,
                )
            self.on_result(result)


async def lead_from_folder(
    folder: Path, series: Series, options: NodeOptions, recorder: Recorder, link: str | None = None
) -> None:
    """Lead a series of runs on one link of the node in this folder."""
    node = node_in(folder, LeaderConfig)
    node.warn_of_unused_settings()
    chosen = chosen_link(node.led, link, folder)
    state = link_state_of(node, chosen, options)
    async with party_of(node, options) as party:
        await series.lead(party.dispatcher, party.bench, chosen.parties[1:], recorder, state)
