"""A record as one page."""

import hashlib
from pathlib import Path

from framefree.errors import printable
from framefree.evidence.proofs import growth_of
from framefree.files.records import verify_record
from framefree.files.text import file_errors
from framefree_broker.papers import grouped
from framefree_monitor.checkup import intervals_of, sketch_of
from framefree_monitor.pages import ReportedRun, report_page

_MOST_RUNS = 50


def report_of(record: Path, trust: Path) -> str:
    runs: list[ReportedRun] = []
    verdicts = []
    for result, referee, keys in verify_record(record, trust):
        verdicts.append(result.verdict)
        if len(runs) < _MOST_RUNS:
            # The last value is the signed one.
            growth = [*growth_of(referee.case)[:-1], result.log10_evidence][: result.settings]
            fingerprints = {name: grouped(key.fingerprint) for name, key in keys.items()}
            runs.append(
                ReportedRun(sketch_of(result, growth), intervals_of(result.link), fingerprints)
            )
    with file_errors(record), record.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return report_page(printable(record.name), digest, runs, verdicts)
