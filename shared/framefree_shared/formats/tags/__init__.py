"""Time-tag files, read a piece at a time so that their size does not matter.

Each maker has a module, whose reader yields `Clicks` in picoseconds, with the file's own channel
numbers, or raises `BadTags`. `plain.py` reads text and .npy files. Most binary formats do not name
themselves, so a module also says whether a file's first bytes could be in one of its formats; a
file that fits none, or several, is refused. `pieces.py` then sorts the clicks and drops stray ones.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import BinaryIO

from framefree_shared.errors import InputError, quoted
from framefree_shared.files import file_errors
from framefree_shared.formats.tags import picoquant, plain, qutools, s_fifteen
from framefree_shared.formats.tags.pieces import HEAD_BYTES, BadTags, in_order
from framefree_shared.timing.clicks import Clicks

_WITH_FIXED_TICK: dict[str, Callable[[BinaryIO], Iterator[Clicks]]] = {
    "ptu": picoquant.read,
    "a0": partial(s_fifteen.read_hex, digits=8),
    "a1": partial(s_fifteen.read_a1, legacy=False),
    "a1-legacy": partial(s_fifteen.read_a1, legacy=True),
    "a2": partial(s_fifteen.read_hex, digits=16),
}
_WITH_ANY_TICK: dict[str, Callable[[BinaryIO, float | None], Iterator[Clicks]]] = {
    **{kind: partial(qutools.read, kind=kind) for kind in qutools.FORMATS},
    "text": plain.read_text_tags,
    "npy": plain.read_npy_tags,
}
FORMATS = (*_WITH_FIXED_TICK, *_WITH_ANY_TICK)


def read_tags(
    path: Path,
    kind: str | None = None,
    tick_ps: float | None = None,
    warn: Callable[[str], None] = lambda warning: None,
) -> Iterator[Clicks]:
    """Yield a file's clicks in pieces, in order of time and with its own channel numbers.

    Without `kind`, the format is recognised from the content. `tick_ps` is the unit of the times in
    a text, .npy, quTAG or ID800 file. `warn` is told of tags that were left out.

    Raises:
        InputError: if the file is unreadable, damaged, or in no known format.
    """
    if kind is not None and kind not in FORMATS:
        raise InputError(f"{quoted(kind)} is no time-tag format. Use one of {', '.join(FORMATS)}.")
    with file_errors(path), path.open("rb") as file:
        try:
            kind = kind or _recognise(file.read(HEAD_BYTES))
            file.seek(0)
            if kind in _WITH_ANY_TICK:
                yield from in_order(_WITH_ANY_TICK[kind](file, tick_ps), warn)
            elif tick_ps is None:
                yield from in_order(_WITH_FIXED_TICK[kind](file), warn)
            else:
                raise BadTags(
                    f"the format {kind} fixes its own unit. Leave out `tick_a_ps` or `tick_b_ps`"
                )
        except BadTags as error:
            raise InputError(f"{path}: {error}.") from error


def _recognise(head: bytes) -> str:
    if not head:
        raise BadTags("it is empty. Name a file of time tags")
    if head.startswith((b"PQTTTR", b"\x93NUMPY")):
        return "ptu" if head.startswith(b"PQ") else "npy"
    if head.startswith((b"HydraHarp\0", b"PicoHarp 300\0")):
        raise BadTags("it is in one of PicoQuant's formats from before PTU. Convert it to PTU")
    if (lines := plain.first_lines(head)) is not None:
        return s_fifteen.hex_format(lines) or "text"
    fitting = s_fifteen.binary_formats(head) + qutools.binary_formats(head)
    if len(fitting) != 1:
        cause = f"could be {' or '.join(fitting)}" if fitting else "is in no known time-tag format"
        raise BadTags(
            f"it {cause}. Name its format with `format_a` or `format_b` ({', '.join(FORMATS)}); "
            "save compressed quTAG files and .ttbin files as text"
        )
    return fitting[0]
