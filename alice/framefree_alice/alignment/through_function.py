"""Aligning through a lab's own function, which sets the controller and counts."""

import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from framefree_alice.alignment.aligner import Aligner, Attempt, Measuring, ParityCounts
from framefree_alice.alignment.link_model import SETTINGS
from framefree_alice.alignment.steering import Measurement
from framefree_alice.function import checked_counts
from framefree_shared.errors import DeviceError, InputError, printable
from framefree_shared.evidence.counts import outcome_names
from framefree_shared.protocol.controllers import drive_text
from framefree_shared.quantum.pauli import Reals

MeasureAt = Callable[[tuple[float, ...], int], object]

# One measurement may lack a setting or an outcome by chance, but not so many pairs.
_PAIRS_FOR_EVERY_KEY = 200


def align_with(function: MeasureAt, aligner: Aligner, measuring: Measuring[Attempt]) -> Attempt:
    """Run the aligner with a measuring function. After a fault, try to restore the best drive."""
    counter = _FunctionCounter(function)
    try:
        measurement = next(measuring)
        while True:
            measurement = measuring.send(counter.count(measurement))
    except StopIteration as end:
        attempt: Attempt = end.value
        return replace(attempt, pairs=counter.pairs)
    except BaseException as error:  # Ctrl-C too
        path = aligner.best_known()
        error.drive = path[-1]  # type: ignore[attr-defined]
        with suppress(Exception):
            for drive in path:
                function(drive, 1)
        raise


class _FunctionCounter:
    """Calls the function, and checks what it gives."""

    def __init__(self, function: MeasureAt) -> None:
        self._function, self.pairs = function, 0
        self._missing = {"zz", "xx", *outcome_names(2)}

    def count(self, measurement: Measurement) -> ParityCounts:
        where = f"at the drive {drive_text(measurement.drive)}"
        try:
            # The function has no way to move without counting.
            reply = self._function(measurement.drive, max(measurement.pairs, 1))
        except Exception as error:
            raise DeviceError(
                f"measure_at failed {where}: {printable(repr(error), 300)}."
            ) from error
        try:
            counts = self._counts(reply)
        except ValueError as error:
            shown = printable(repr(reply), 120)
            raise InputError(f"measure_at gave {shown} {where}, but {error}.") from None
        return counts[:, 0] + counts[:, 3], counts.sum(axis=1)

    def _counts(self, reply: object) -> Reals:
        given = (
            {str(k).lower(): v for k, v in reply.items()} if isinstance(reply, Mapping) else None
        )
        if given is None or not all(re.fullmatch("[xyz]{2}", key) for key in given):
            raise ValueError("it must give the counts of each setting, under keys such as 'zz'")
        counts = {
            name: checked_counts(value, 2, None)
            for name, value in given.items()
            if value is not None
        }
        self.pairs += sum(map(sum, counts.values()))
        for name, value in given.items():
            keys = value if isinstance(value, Mapping) else outcome_names(2)
            self._missing -= {name, *(str(key).replace("−", "-") for key in keys)}
        if self._missing and self.pairs > _PAIRS_FOR_EVERY_KEY:
            raise ValueError(f"it has never given '{min(self._missing)}'. Give that too, even as 0")
        return np.array([counts.get(name, (0,) * 4) for name in SETTINGS], dtype=np.float64)
