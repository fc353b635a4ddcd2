"""One check of a link: a survey within a time limit, and its diagnosis."""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from framefree_alice.acquisition.calibration import Calibration
from framefree_alice.acquisition.pacing import Pacing
from framefree_alice.leader import begin_run, conduct
from framefree_alice.strategies.survey import SETTINGS
from framefree_monitor.checkup import BaselineRates, Checkup, intervals_of, summary_of
from framefree_monitor.diagnosis import Finding, diagnose_failure, diagnose_run, unknown
from framefree_node.folder import Node, node_in, party_of
from framefree_node.options import NodeOptions, Overrides
from framefree_node.watching import history_path, last_checkup, thresholds_for, watched_links
from framefree_shared.bench.base import Bench
from framefree_shared.channel.dispatcher import Dispatcher
from framefree_shared.channel.run_channel import Recorder, no_record
from framefree_shared.config.health import AlarmThresholds
from framefree_shared.config.links import Link, chosen_link
from framefree_shared.config.node import LeaderConfig, NodeConfig
from framefree_shared.errors import InputError, LinkError
from framefree_shared.evidence.result import Result
from framefree_shared.protocol.terms import Terms
from framefree_shared.timing.clicks import PS_PER_S

# Of the time that is left, the rest is for moving plates and for messages.
_COUNTING_SHARE = 0.6


@dataclass
class Check:
    link: Link
    thresholds: AlarmThresholds
    usual: BaselineRates | None = None
    result: Result | None = field(default=None, init=False)

    def __post_init__(self) -> None:
        self._now_s = asyncio.get_running_loop().time
        self._began_s = self._now_s()
        self._stage = "connecting, and opening the devices"
        self._growth: list[float | None] = []
        self._pacing = Pacing()

    @property
    def deadline_s(self) -> float:
        return self._began_s + self.thresholds.timeout_s

    async def run(
        self, dispatcher: Dispatcher, bench: Bench, recorder: Recorder = no_record
    ) -> Finding:
        given = self.thresholds.model_dump(
            include={"pairs", "alpha", "tolerance_deg", "detector_ratio"}
        )
        terms, self._stage = Terms(strategy="survey", **given), "waiting for the benches"
        try:
            async with (
                asyncio.timeout_at(self.deadline_s),
                begin_run(dispatcher, bench, self.link.parties[1:], terms, recorder) as acquisition,
            ):
                calibration, self._stage = Calibration(acquisition), "locking the clocks"
                await calibration.run()
                if rates := calibration.rates.pairs_per_s:
                    own, theirs = calibration.rates.singles_per_s
                    self.usual = BaselineRates(singles_hz=(own, theirs), pairs_hz=rates[0])
                result = await conduct(acquisition, calibration, self._pacing, self._before_block)
        except (TimeoutError, LinkError) as error:
            return self.failure(error)
        self.result = acquisition.channel.with_record_warning(result)
        return diagnose_run(self.result, self.thresholds)

    def failure(self, error: TimeoutError | LinkError) -> Finding:
        self.result = None
        if isinstance(error, LinkError):
            return diagnose_failure(error, self.link.parties, self.thresholds, self.usual)
        limit_s = self.thresholds.timeout_s
        return unknown(f"The {limit_s:g} s were up while {self._stage}.", "Raise `timeout_s`.")

    def checkup(self, finding: Finding, fresh_s: float = 0.0) -> Checkup:
        result = self.result
        growth = [*self._growth, result.log10_evidence][1:] if result else []
        return Checkup(
            name=self.thresholds.name or self.link.title,
            leader=self.link.leader,
            follower=self.link.parties[1],
            time_s=time.time(),
            duration_s=round(self._now_s() - self._began_s, 3),
            fresh_s=fresh_s,
            warning=self.thresholds.warning,
            critical=self.thresholds.critical,
            figures=intervals_of(result.link if result else None),
            usual=self.usual,
            run=summary_of(result, growth) if result else None,
            **finding._asdict(),
        )

    def _before_block(self, so_far: Result) -> None:
        """A dim link gets shorter blocks and wider intervals, rather than no result."""
        self._growth.append(so_far.log10_evidence)
        self._stage = f"measuring setting {so_far.settings + 1}"
        each_s = _COUNTING_SHARE * (self.deadline_s - self._now_s()) / (SETTINGS - so_far.settings)
        self._pacing.block_ps = round(max(each_s, 0.01) * PS_PER_S)


def with_shorter_timeout(
    node: Node[LeaderConfig], options: NodeOptions, limit_s: float
) -> NodeOptions:
    """A silent peer has to show as such before the check's time is up."""
    timeout_s = min(node.config.timeout_s, 0.6 * limit_s)
    return options.model_copy(update={"timeout_s": timeout_s})


async def check_from_folder(
    folder: Path,
    wanted: str | None,
    overrides: Overrides,
    options: NodeOptions,
    history: Path | None,
    recorder: Recorder,
) -> tuple[Checkup, Result | None]:
    if node_in(folder, NodeConfig).only_watches:
        raise InputError(f"{folder}: this monitor has no bench. Add `latest`.")
    node = node_in(folder, LeaderConfig)
    link = chosen_link(watched_links(node), wanted, folder)
    check = Check(link, thresholds_for(node.config, link, overrides))
    with suppress(InputError):  # a history only sharpens the diagnosis
        last = last_checkup(history_path(node, history), link)
        check.usual = last.usual if last else None
    options = with_shorter_timeout(node, options, check.thresholds.timeout_s)
    try:
        async with asyncio.timeout_at(check.deadline_s) as limit, party_of(node, options) as party:
            limit.reschedule(None)  # the run keeps to the limit itself, and says where it was
            finding = await check.run(party.dispatcher, party.bench, recorder)
    except (TimeoutError, LinkError) as error:
        finding = check.failure(error)
    return check.checkup(finding), check.result
