"""The record format: a first line, then each signed message behind its length.

Every byte is either fixed, a length or covered by a signature, so any change shows.
"""

from collections.abc import Callable, Iterator

from framefree.errors import BadMessage, RecordError
from framefree.evidence.result import Result
from framefree.limits import MAX_MESSAGE_BYTES
from framefree.protocol.chains import Chains
from framefree.protocol.envelope import Envelope, UntrustedKey, unseal
from framefree.protocol.keys import Trust
from framefree.protocol.messages import Hello, decode
from framefree.protocol.referee import Referee

_MAGIC = b"framefree record "
FIRST_LINE = _MAGIC + b"1\n"

Read = Callable[[int], bytes]


def entry(envelope: Envelope) -> bytes:
    return len(envelope.data).to_bytes(4, "big") + envelope.data


def verify_runs(read: Read, trust: Trust) -> list[Result]:
    """Check every run in a record, and recompute its verdict."""
    _check_first_line(read(len(FIRST_LINE)))
    results: dict[bytes, Result] = {}
    run: _Run | None = None
    for number, data in _entries(read):
        try:
            envelope = unseal(data, trust)
            run = run or _Run(envelope, trust)
            if run.chains.run in results:
                raise BadMessage("it repeats an earlier run")
            run.take(envelope)
        except BadMessage as error:
            cure = "The record was changed or wrongly made: get it again from its authors."
            if isinstance(error, UntrustedKey):
                cure = "Give --trust the folder of a node from the network that made the record."
            raise RecordError(f"message {number} fails: {error}. {cure}") from error
        if run.referee.finished:
            results[run.chains.run] = run.referee.result()
            run = None
    if run is not None or not results:
        raise RecordError("it ends before a signed verdict. Get a whole copy from its authors.")
    return list(results.values())


class _Run:
    def __init__(self, first: Envelope, trust: Trust) -> None:
        parties = decode(first.body, [Hello]).parties
        if len({trust[name].fingerprint for name in parties if name in trust}) < len(parties):
            raise BadMessage("its parties do not each have a trusted key of their own")
        self.chains = Chains(first.header.run, parties)
        self.referee = Referee(parties)

    def take(self, envelope: Envelope) -> None:
        if not self.chains.add(envelope):
            raise BadMessage(f"it does not follow the last message of {envelope.header.sender}")
        self.referee.take(envelope)


def _check_first_line(line: bytes) -> None:
    if line == FIRST_LINE:
        return
    if line.startswith(_MAGIC):
        raise RecordError("its format version is unknown. It is damaged, or needs a newer release.")
    raise RecordError("it does not begin like a record. Name a file that --record wrote.")


def _entries(read: Read) -> Iterator[tuple[int, bytes]]:
    number = 0
    while prefix := read(4):
        number += 1
        size = int.from_bytes(prefix, "big")
        if len(prefix) < 4 or size > MAX_MESSAGE_BYTES or len(data := read(size)) < size:
            raise RecordError(
                f"message {number} is cut short or has a wrong length. "
                "Get a whole copy from its authors."
            )
        yield number, data
