"""Records on disk. Only whole runs are written, so a fault leaves the earlier ones verifiable."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from framefree.channel.dialogue import Scribe
from framefree.errors import RecordError
from framefree.files.credentials import read_former_keys, read_trust
from framefree.files.text import check_new_file, file_errors
from framefree.limits import MIB
from framefree.protocol.envelope import Envelope
from framefree.protocol.record import FIRST_LINE, CheckedRun, entry, verify_runs


class RecordFile:
    """Checks the path at once, and touches it only when the first run has ended."""

    def __init__(
        self, path: Path, overwrite: bool, on_first_run: Callable[[], None] | None = None
    ) -> None:
        self._path = path
        self._on_first_run = on_first_run
        self._begun = False
        check_new_file(path, "--record", overwrite)

    @contextmanager
    def run(self) -> Iterator[Scribe]:
        with tempfile.SpooledTemporaryFile(4 * MIB, dir=str(self._path.parent)) as transcript:

            def scribe(envelope: Envelope) -> None:
                with file_errors(self._path, "write"):
                    transcript.write(entry(envelope))

            yield scribe
            transcript.seek(0)
            mode = "ab" if self._begun else "wb"
            with file_errors(self._path, "write"), self._path.open(mode) as file:
                file.write(b"" if self._begun else FIRST_LINE)
                shutil.copyfileobj(transcript, file)
                file.flush()
                os.fsync(file.fileno())
        if not self._begun and self._on_first_run:
            self._on_first_run()
        self._begun = True


def verify_record(path: Path, trust_folder: Path) -> Iterator[CheckedRun]:
    trust, former = read_trust(trust_folder), read_former_keys(trust_folder)
    with file_errors(path), path.open("rb") as file:
        try:
            yield from verify_runs(file.read, trust, former)
        except RecordError as error:
            raise RecordError(f"{path} does not verify: {error}") from error
