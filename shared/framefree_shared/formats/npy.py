"""Reads NumPy's array files, and refuses any that hold pickles."""

import io
import math
import warnings
from pathlib import Path
from tokenize import TokenError
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from framefree_shared.errors import InputError
from framefree_shared.files import read_bytes
from framefree_shared.limits import MAX_STATE_BYTES

_LONGEST_HEADER = 1 << 14


def read_header(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    """Return the array's shape, whether columns come first, and its type; or raise ValueError."""
    head = io.BytesIO(file.read(_LONGEST_HEADER))  # a damaged length could ask for gigabytes
    try:
        with warnings.catch_warnings(action="ignore"):
            is_first = npy.read_magic(head) == (1, 0)
            header = (npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0)(head)
    except (TypeError, SyntaxError, TokenError, OverflowError, RecursionError) as error:
        raise ValueError("its header is damaged") from error
    if any(type(size) is not int or size < 0 for size in header[0]):
        raise ValueError("its shape is damaged")
    file.seek(head.tell())
    return header


def read_npy(path: Path) -> NDArray[Any]:
    """Return the array in a file. Raise InputError if it is damaged or holds objects."""
    file = io.BytesIO(read_bytes(path, MAX_STATE_BYTES))
    try:
        shape, columns_first, dtype = read_header(file)
        # numpy.load would set aside whatever the header claims before it looks at the data.
        entries = np.frombuffer(file.read(), dtype, count=math.prod(shape))
        return entries.reshape(shape, order="F" if columns_first else "C")
    except (ValueError, OverflowError) as error:
        raise InputError(
            f"{path}: it is not a whole .npy file of numbers. Write it with "
            "numpy.save(path, numpy.asarray(state, dtype=complex))."
        ) from error
