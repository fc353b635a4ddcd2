"""The rules of a run. Each party and each verifier feeds one referee the same messages."""

import math
from dataclasses import replace
from hashlib import sha256
from typing import Any

from framefree_shared.errors import BadMessage, printable
from framefree_shared.evidence.findings import DataSet, Findings
from framefree_shared.evidence.judge import judge
from framefree_shared.evidence.link.figures import Figures, with_spans
from framefree_shared.evidence.link.rates import clock_spans, rate_spans
from framefree_shared.evidence.parameters import TestParameters
from framefree_shared.evidence.result import Light, Result
from framefree_shared.evidence.witness.certificate import Proof
from framefree_shared.protocol import messages as m
from framefree_shared.protocol.envelope import LEGACY_VERSIONS, PROTOCOL_VERSION, Envelope
from framefree_shared.protocol.ledger import Ledger
from framefree_shared.protocol.terms import Capabilities, Terms
from framefree_shared.timing.coincidences import WINDOW_PS

_BETWEEN_SLICES = (m.StartBlock, m.Wager, m.SetBasis, m.Count, m.Scan, m.Tune, m.Conclude)

# What the leader said: (what each follower answers, what the leader may say next).
TURNS: dict[type[m.Message], tuple[type[m.Message], tuple[type[m.Message], ...]]] = {
    m.Hello: (m.Hello, (m.Propose,)),
    m.Propose: (m.Accept, (m.StartBlock, m.Wager, m.SetBasis, m.Conclude)),
    m.SetBasis: (m.Settled, (m.SetBasis, m.Count, m.Scan)),
    m.Scan: (m.Scanned, _BETWEEN_SLICES),
    m.Tune: (m.Tuned, (m.StartBlock, m.Wager, m.SetBasis, m.Conclude)),
    m.Wager: (m.Coin, (m.StartBlock,)),
    # A bet whose plates came late is not counted.
    m.StartBlock: (m.Settled, (m.Count, m.SetBasis, m.Wager, m.Conclude)),
    m.Count: (m.ClickTimes, (m.Pairs,)),
    m.Pairs: (m.Outcomes, _BETWEEN_SLICES),
    m.Conclude: (m.Conclude, ()),
}

# A run is only as real as its least real bench.
_LEAST_REAL_FIRST: tuple[Light, ...] = ("simulated", "replayed", "measured")


class Referee:
    def __init__(self, parties: tuple[str, ...], version: int = PROTOCOL_VERSION) -> None:
        self.parties = parties  # the leader first
        self.terms = Terms()
        self.benches: list[Capabilities] = []
        self.ledger = Ledger(self.terms, [])  # replaced once all benches are known
        self._version = version
        self._legacy = version in LEGACY_VERSIONS
        self._turn = 0
        self._led: type[m.Message] | None = None
        self._transcript = sha256()
        self._final: Findings | None = None

    @property
    def speaker(self) -> str:
        return self.parties[self._turn]

    @property
    def due(self) -> tuple[type[m.Message], ...]:
        """What the speaker may say now."""
        if self._led is None:
            return (m.Hello,)
        answer, following = TURNS[self._led]
        return (answer,) if self._turn else following

    @property
    def finished(self) -> bool:
        return not self.due

    @property
    def parameters(self) -> TestParameters:
        return self.terms.parameters(self.benches, self._legacy)

    def take(self, envelope: Envelope) -> m.Message:
        """Apply the next message, whose signature and chain the caller has checked."""
        if envelope.header.sender != self.speaker:
            raise BadMessage(f"it was the turn of {self.speaker}")
        if envelope.header.version != self._version:
            raise BadMessage("it changes the protocol version within a run")
        message = m.decode(envelope.body, self.due)
        self._apply(message, follower=self._turn - 1)
        if not isinstance(message, m.Conclude):
            self._transcript.update(envelope.digest)
        if isinstance(message, m.Coin):
            self.ledger.draw(self._transcript.digest())
        if self._turn == 0:
            self._led = type(message)
        self._turn = (self._turn + 1) % len(self.parties)
        return message

    @property
    def data_set(self) -> DataSet:
        return DataSet(tuple(self.ledger.blocks), len(self.parties), self.parameters)

    def conclusion(self, proof: Proof = ()) -> m.Conclude:
        """The verdict by this referee's own count. A follower's rests on the leader's proof."""
        findings = self._final or Findings(self.data_set, proof)
        return m.Conclude(
            verdict="entangled" if findings.entangled else "inconclusive",
            log10_evidence=findings.log10_evidence,
            transcript=self._transcript.digest(),
            proof=proof,
        )

    @property
    def light(self) -> Light:
        return min((bench.light for bench in self.benches), key=_LEAST_REAL_FIRST.index)

    def result(self, proof: Proof = ()) -> Result:
        """The final result or, given a proof, that so far. Only a finished one names signers."""
        result = judge(
            self._final or Findings(self.data_set, proof),
            light=self.light,
            names=self.parties,
            strategy=self.terms.strategy,
            warnings=self._warnings(),
            shortfall=self._shortfall(),
            from_file=self.light == "replayed",
        )
        result = replace(
            result, calibration=self._calibration(), link=self._with_rates(result.link)
        )
        return replace(result, signed_by=list(self.parties)) if self.finished else result

    def _apply(self, message: m.Message, follower: int) -> None:
        match message:
            case m.Hello() if message.parties != self.parties:
                raise BadMessage("it names other parties")
            case m.Propose():
                self.terms = message.terms
                self.benches.append(message.bench)
            case m.Accept():
                self.benches.append(message.bench)
                self.ledger = Ledger(self.terms, self.benches, self._legacy)
            case m.SetBasis():
                self.ledger.set_basis(message.axes)
            case m.Scanned():
                self.ledger.scanned(follower, message)
            case m.Tune():
                self.ledger.tuned(message)
            case m.StartBlock():
                self.ledger.start_block(message)
            case m.Wager() if any(bench.light == "replayed" for bench in self.benches):
                raise BadMessage(
                    "it bets on light that was recorded before the settings were drawn"
                )
            case m.Wager():
                self.ledger.wager(message)
            case m.Settled():
                self.ledger.settled(follower, message)
            case m.Count() | m.Scan():
                self.ledger.open_slice(message)
            case m.ClickTimes():
                self.ledger.click_times(follower, message)
            case m.Pairs():
                self.ledger.pairs(message)
            case m.Outcomes():
                self.ledger.outcomes(message)
            case m.Conclude():
                self._check(message)

    def _check(self, signed: m.Conclude) -> None:
        self._final = self._final or Findings(self.data_set, signed.proof)
        own = self.conclusion()
        if signed.transcript != own.transcript:
            raise BadMessage("its verdict is about another transcript")
        # Machines round differently, so the evidence need only be close.
        close = math.isclose(signed.log10_evidence, own.log10_evidence, rel_tol=1e-6, abs_tol=0.01)
        if signed.verdict != own.verdict or not close:
            raise BadMessage(
                f"it says {signed.verdict} with log10 evidence {signed.log10_evidence:.2f}, but "
                f"the counts give {own.verdict} with {own.log10_evidence:.2f}"
            )

    def _with_rates(self, link: Figures | None) -> Figures | None:
        tune, traffic = self.ledger.tune, self.ledger.traffic
        # A replay's times are made up, and ideal light's rates alone say nothing.
        if len(self.parties) > 2 or self.light == "replayed" or not (link or tune):
            return link
        window_ps = tune.window_ps if tune else self.terms.window_ps or WINDOW_PS
        spans = rate_spans(traffic, window_ps) if traffic.length_ps else {}
        if tune:
            spans |= clock_spans(tune.offsets_ps[0], tune.drifts_ppm[0], window_ps)
        return with_spans(link, spans)

    def _calibration(self) -> dict[str, Any] | None:
        if (tune := self.ledger.tune) is None:
            return None
        clocks = zip(self.parties[1:], tune.offsets_ps, tune.drifts_ppm, strict=True)
        return {
            "window_ps": tune.window_ps,
            "clocks": {
                name: {"offset_ps": offset, "drift_ppm": drift} for name, offset, drift in clocks
            },
            "detectors": {
                name: tuning.model_dump(mode="json")
                for name, tuning in zip(self.parties, tune.tunings, strict=True)
            },
        }

    def _warnings(self) -> list[str]:
        warnings = [printable(text) for bench in self.benches for text in bench.warnings]
        warnings += map(printable, self.ledger.tune.warnings if self.ledger.tune else ())
        declared_ratio = min(bench.detector_ratio for bench in self.benches)
        if (self.terms.detector_ratio or 0) > declared_ratio:
            warnings.append(
                f"The detector ratio is above the {declared_ratio:g} that a bench declares, so the "
                "verdict holds only if the detectors are really that equal."
            )
        declared_deg = max(bench.tolerance_deg for bench in self.benches)
        if self.parameters.tolerance_deg < declared_deg:
            warnings.append(
                f"The tolerance is below the {declared_deg:g}° that a bench declares, so the "
                "verdict holds only if the axes are really that good."
            )
        if self._legacy and self.terms.strict:
            warnings.append(
                f"In protocol {self._version}, a bet began when the plates had settled, and that "
                "timing could tell the source the setting. So this verdict may not hold against a "
                "hostile source: run it again with this release."
            )
        return list(dict.fromkeys(warnings))

    def _shortfall(self) -> str | None:
        blocks = self.ledger.blocks
        if blocks and not (blocks[-1].pairs or blocks[-1].filtered or blocks[-1].bet):
            cure = "check the source, the fibres and the detectors"
            if self.light == "replayed":
                cure = "the table's pairs are used up, so ask for fewer `runs` or `pairs`"
            return f"no pairs arrived at the last setting; {cure}"
        has_all = self.terms.strategy == "tree" and len(blocks) >= 3 ** len(self.parties)
        if len(blocks) == self.terms.max_settings and not has_all:
            return f"the run stopped at its limit; raise `max_settings` from {len(blocks)}"
        offered = self.benches[0].settings
        if offered is not None and len(offered) < 3 ** len(self.parties):
            return "the light offers too few complete settings; record the others"
        if any(bench.axes is not None and len(bench.axes) < 3 for bench in self.benches):
            return "a bench offers fewer than three axes; give it more"
        return None
