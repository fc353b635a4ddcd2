"""Versioned TOML files, checked against a model."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from framefree_shared.errors import InputError, printable
from framefree_shared.files import decode_text, encoding_of, read_bytes
from framefree_shared.limits import MAX_KEY_PARTS
from framefree_shared.models import Model, explain

M = TypeVar("M", bound=Model)

# tomllib's time and memory grow with the square of a dotted key's length.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+{_PART}[ \t]*+){{{MAX_KEY_PARTS}}}")
_FOREIGN_NAME = re.compile(r"""\bname *= *(?:"[^"\n]{0,100}|'[^'\n]{0,100})[^\0-\x7f]""")


def read_toml(path: Path, known_format: int) -> dict[str, Any]:
    """Return a TOML file's entries. Raise InputError if it is invalid or of another format."""
    text = decode_text(data := read_bytes(path), path)
    # A guess at the code page may garble a comment, but not what a link is called.
    if _FOREIGN_NAME.search(text) and not encoding_of(data).startswith("utf"):
        raise InputError(f"{path}: a name has letters of an unknown code page. Save it as UTF-8.")
    if _DEEP_KEY.search(text):
        raise InputError(f"{path}: a key has more than {MAX_KEY_PARTS} parts. Remove that line.")
    try:
        entries = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        cause = printable(str(error), 200)
        raise InputError(f"{path}: it is not valid TOML: {cause}. Correct that line.") from error
    if isinstance(version := entries.get("format"), int) and version != known_format:
        raise InputError(
            f"{path}: its format is {version}, and this release reads format {known_format}. "
            "Upgrade framefree, or correct that line."
        )
    return entries


def validated(model: type[M], entries: dict[str, Any], path: Path | str) -> M:
    """Return the model for a file's entries, or raise an InputError that lists every fault."""
    try:
        return model.model_validate(entries)
    except ValidationError as error:
        faults = "; ".join(f"{key} {cause}" for key, cause in explain(error, model))
        raise InputError(f"{path}: {faults}") from error
