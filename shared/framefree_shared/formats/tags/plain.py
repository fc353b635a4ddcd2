"""Text and .npy files: a column of times, and perhaps one of channels, in either order."""

import io
import re
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any, BinaryIO

import numpy as np
from numpy.typing import NDArray

from framefree_shared.errors import quoted
from framefree_shared.files import encoding_of
from framefree_shared.formats.npy import read_header
from framefree_shared.formats.tags.pieces import (
    FIRST_MARKER,
    HEAD_BYTES,
    RECORDS_A_PIECE,
    BadTags,
    bytes_left,
    in_ps,
    records,
)
from framefree_shared.timing.clicks import Clicks

Columns = list[NDArray[Any]]

_SEPARATORS = str.maketrans(dict.fromkeys(',;|"\xa0\ufeff\x1a', " "))
_LONGEST_LINE = 1000
_MOST_TITLE_LINES = 100
_MOST_CHANNELS = 70
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_ROW = re.compile(rf"\s*{_NUMBER.pattern}(\s.*)?")


def first_lines(head: bytes) -> list[str] | None:
    """Return the lines in a file's first bytes, or None if they are not text."""
    text = head.decode(encoding_of(head)).lstrip("\ufeff")
    is_mostly_ascii = sum(map(str.isascii, text)) > 0.6 * len(text)
    is_text = is_mostly_ascii and not re.search(r"[\x00-\x08\x0e-\x19]", text)
    return text.splitlines() if is_text else None


def text_lines(file: BinaryIO) -> Iterator[str]:
    """Yield a file's lines, with each separator turned into a space."""
    encoding = encoding_of(file.read(HEAD_BYTES))
    file.seek(0)
    text = io.TextIOWrapper(file, encoding, errors="replace")
    rest = ""
    while block := text.read(1 << 20):
        *lines, rest = (rest + block).translate(_SEPARATORS).split("\n")
        if len(rest) > _LONGEST_LINE:
            raise BadTags("a line is far too long. Give each tag a line of its own")
        yield from lines
    text.detach()
    yield rest


def read_text_tags(file: BinaryIO, tick_ps: float | None) -> Iterator[Clicks]:
    """Yield the clicks of a text with a tag on each line, after any title."""
    return _clicks(_text_columns(file), tick_ps)


def _text_columns(file: BinaryIO) -> Iterator[Columns]:
    lines = text_lines(file)
    rows = (row for row in enumerate(islice(lines, _MOST_TITLE_LINES)) if _ROW.fullmatch(row[1]))
    lines_read, first = next(rows, (0, ""))
    if not first:
        raise BadTags("it has no lines of numbers. Give each tag a line, with its time")
    lines, width = chain([first], lines), len(first.partition("#")[0].split())
    while batch := list(islice(lines, RECORDS_A_PIECE)):
        table = _parsed(batch, width, lines_read)
        lines_read += len(batch)
        yield list(table.T)


def _parsed(batch: list[str], width: int, lines_read: int) -> NDArray[Any]:
    for kind in (np.int64, np.float64):  # floats only if need be, since they lose digits
        try:
            with warnings.catch_warnings(action="ignore"):
                table = np.loadtxt(batch, dtype=kind, ndmin=2)
        except (ValueError, OverflowError):
            continue
        if table.shape[1] == width or not table.size:
            return table.reshape(-1, width)
    for number, line in enumerate(batch, start=lines_read + 1):
        cells = line.partition("#")[0].split()
        if cells and (len(cells) != width or not all(_NUMBER.fullmatch(c) for c in cells)):
            raise BadTags(
                f"line {number}, {quoted(line)}, should be {width} plain number(s). Correct it"
            )
    raise BadTags(f"after line {lines_read}, some lines are not numbers. Correct or remove them")


def read_npy_tags(file: BinaryIO, tick_ps: float | None) -> Iterator[Clicks]:
    """Yield the clicks of an array of times, of two columns or rows, or of records."""
    try:
        shape, columns_first, kind = read_header(file)
    except ValueError as error:
        raise BadTags("it is no readable .npy file. Write it with numpy.save") from error
    kinds = [kind[name] for name in kind.names] if kind.names else [kind]
    most_dimensions = 1 if kind.names else 2
    if not 1 <= len(shape) <= most_dimensions or any(k.kind not in "iuf" for k in kinds):
        raise BadTags(f"its array of shape {shape} holds no time tags. Save int64 picoseconds")
    if len(shape) == 1:
        pieces = records(file, kind, shape[0])
        return _clicks(([p[n] for n in kind.names] if kind.names else [p] for p in pieces), tick_ps)
    if bytes_left(file) < shape[0] * shape[1] * kind.itemsize or not min(shape):
        raise BadTags("it is cut short or empty. Copy it again, whole")
    table = np.memmap(file, kind, "r", file.tell(), shape, "F" if columns_first else "C")
    rows = table.T if shape[0] < shape[1] else table
    starts = range(0, len(rows), RECORDS_A_PIECE)
    return _clicks((list(rows[at : at + RECORDS_A_PIECE].T[:3]) for at in starts), tick_ps)


def _variety(column: NDArray[Any]) -> float:
    """Return a number that is far larger for a column of times than for one of channels."""
    return (float(column.max()) - float(column.min())) * len(np.unique(column[:999]))


def _clicks(pieces: Iterator[Columns], tick_ps: float | None) -> Iterator[Clicks]:
    time_column = None
    for columns in (piece for piece in pieces if len(piece[0])):
        if len(columns) > 2:
            raise BadTags(
                "it has more than two columns. Keep time and channel, with no commas in numbers"
            )
        if time_column is None:
            time_column = int(np.argmax(list(map(_variety, columns))))
        times = columns[time_column]
        if tick_ps is None and times.dtype.kind == "f" and (times != np.rint(times)).any():
            raise BadTags(
                "its times are not whole picoseconds. Give their unit as `tick_a_ps` or `tick_b_ps`"
            )
        channels = columns[1 - time_column] if len(columns) == 2 else np.zeros(len(times), np.uint8)
        if not ((channels >= 0) & (channels == np.floor(channels))).all():
            raise BadTags(
                "a channel is negative or not whole. Give each tag a channel from 0 to 99"
            )
        if len(np.unique(channels[:5000])) > _MOST_CHANNELS:
            raise BadTags("its second column looks like decimals. Write times with a decimal point")
        photons = channels < FIRST_MARKER
        yield Clicks(in_ps(times[photons], tick_ps or 1), channels[photons].astype(np.uint8))
