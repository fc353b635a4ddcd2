"""Versioned TOML files, checked against a model."""

import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from framefree.errors import InputError, printable
from framefree.files.text import read_text
from framefree.limits import MAX_CONFIG_BYTES, MAX_KEY_PARTS
from framefree.models import Model, explain

M = TypeVar("M", bound=Model)

# tomllib's time and memory grow with the square of a dotted key's length.
_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+{_PART}[ \t]*+){{{MAX_KEY_PARTS}}}")


def read_toml(path: Path, known_format: int) -> dict[str, Any]:
    text = read_text(path, MAX_CONFIG_BYTES)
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
    try:
        return model.model_validate(entries)
    except ValidationError as error:
        faults = "; ".join(f"{key} {cause}" for key, cause in explain(error, model))
        raise InputError(f"{path}: {faults}") from error
