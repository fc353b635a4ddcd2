"""The one place where users' files are opened and decoded."""

import codecs
import errno
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from framefree_shared.errors import InputError
from framefree_shared.limits import MIB

# UTF-32 goes first, since its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CURES: dict[int | None, str] = {
    errno.ENOSPC: "Free some space on that disk, or use another.",
    errno.EDQUOT: "Free some of your disk quota, or use another disk.",
    errno.EFBIG: "Raise the limit on the size of a file (ulimit -f), or begin a new file.",
    errno.EIO: "Check the disk and its connection.",
}


@contextmanager
def file_errors(path: Path, doing: str = "read") -> Iterator[None]:
    """Turn any OSError in the body into an InputError that names the path and the cure."""
    try:
        yield
    except OSError as error:
        cure = _CURES.get(error.errno, "Check the path and its permissions.")
        raise InputError(
            f"{path}: cannot {doing} it ({error.strerror or error}). {cure}"
        ) from error


def check_new_file(path: Path, option: str, overwrite: bool) -> None:
    """Raise InputError unless a new file can be written here.

    Call it before the work that would go into the file. `option` is the one that gave the path.
    """
    with file_errors(path, "write"):
        if path.is_dir():
            raise InputError(f"{path}: it is a folder. Give `{option}` the name of a file.")
        if path.exists() and path.stat().st_size and not overwrite:
            raise InputError(f"{path}: it exists. Name a new file, or add `overwrite=True`.")
        tempfile.TemporaryFile(dir=path.parent).close()


def read_bytes(path: Path, limit: int) -> bytes:
    """Return a file's content. Raise InputError if it is unreadable or over `limit` bytes."""
    with file_errors(path), path.open("rb") as file:
        data = file.read(limit + 1)
    if len(data) > limit:
        raise InputError(
            f"{path}: it is larger than the limit of {limit // MIB} MiB for this kind of file. "
            "Check that it is the right file, or split it."
        )
    return data


def encoding_of(head: bytes) -> str:
    """Return the encoding that the first bytes of a text show, or else UTF-8."""
    if marked := next((name for mark, name in _MARKS if head.startswith(mark)), None):
        return marked
    if b"\0" in head[:2]:
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def decode_text(data: bytes, path: Path) -> str:
    """Return a file's bytes as text, with plain line ends and without byte-order marks."""
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        # Labels and digits are ASCII, so a wrong guess at the code page can only garble a title.
        text = data.decode("cp1252", errors="replace")
    text = text.rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: it is not a text file. Save it as UTF-8 text.")
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit: int) -> str:
    return decode_text(read_bytes(path, limit), path)
