"""The HTML report of a record."""

import hashlib
from pathlib import Path

from framefree_broker.pki.enrolment import grouped
from framefree_monitor.checkup import intervals_of, summary_of
from framefree_monitor.pages import ReportedRun, report_page
from framefree_shared.errors import TornRecord, printable
from framefree_shared.evidence.proofs import growth_of
from framefree_shared.files import file_errors
from framefree_shared.formats.records import verify_record
from framefree_shared.protocol.record import CheckedRun

_MOST_RUNS = 50


def report_of(record: Path, trust: Path) -> tuple[str, TornRecord | None]:
    """Verify a record, and return the HTML page of its complete runs.

    If the record ends in the middle of a run, that error is returned too, and otherwise None.
    """
    runs: list[ReportedRun] = []
    verdicts, tear = [], None
    try:
        for run in verify_record(record, trust):
            verdicts.append(run.result.verdict)
            if len(runs) < _MOST_RUNS:
                runs.append(_reported(run))
    except TornRecord as error:
        tear = error
    with file_errors(record), record.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return report_page(printable(record.name), digest, runs, verdicts, tear is not None), tear


def _reported(run: CheckedRun) -> ReportedRun:
    result, referee, keys = run
    # The last value is the signed one.
    growth = [*growth_of(referee.data_set)[:-1], result.log10_evidence][: result.settings]
    fingerprints = {name: grouped(key.fingerprint) for name, key in keys.items()}
    return ReportedRun(summary_of(result, growth), intervals_of(result.link), fingerprints)
