"""A row for each Pauli operator, with its mean and its number of shots: `X0X1,0.88,5000`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import product

from framefree_shared.formats.tables import directions as aims
from framefree_shared.formats.tables import labels
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.columns import listed, named
from framefree_shared.formats.tables.numbers import looks_numeric, real_column
from framefree_shared.formats.tables.roles import described
from framefree_shared.formats.tables.rows import Reading, Row

_SHOTS = re.compile(r"shots|samples|trials|pairs|counts?$|coinc|total|^n$|repetitions")
_MEANS = re.compile(r"expect|^(?:e|t|evs?|exp_?val|mean|value|average)$|correlat")
_NO_MEANS = re.compile(r"err|std|sigma|var|uncert|ideal|exact|theor")
_EXPECTED = re.compile(r"expected|predict|target|simul|model|ideal|exact|theor")
_MANY_SETTINGS = 6  # among so many, some correlation is nearly always negative
_PROCESSED = re.compile(r"mitigat|correct|zne")


def read(body: Body, choices: Choices) -> Reading | None:
    numeric = body.columns_where(looks_numeric)
    means = [c for c in numeric if _MEANS.search(body.key(c)) and not _NO_MEANS.search(body.key(c))]
    if means or any(_EXPECTED.search(body.key(c)) for c in numeric):
        # Whatever its name, a further column of such numbers may be the measured one.
        means += [c for c in numeric if c not in means and _may_be_means(body, c)]
    means = [c for c in means if not _EXPECTED.search(body.key(c))] or means
    means = [c for c in means if not _PROCESSED.search(body.key(c))] or means
    if not means:
        return None
    # A mean of fewer than all parties is no correlation.
    body = body.keeping(lambda line: not any(map(labels.is_partial_pauli, line.cells)))
    if not body.lines or not (found := aims.of_settings(body, labels.pauli_letters)):
        return None
    body, shots = found.body, [c for c in numeric if _SHOTS.search(body.key(c)) and c not in means]
    if choices.counts is not None:
        shots = [named(body, choices.counts, "counts", [c for c in numeric if c not in means])]
    if len(means) > 1:
        raise body.error(
            f"the means could be in {listed(body, means)}. Keep only the raw, measured ones."
        )
    if len(shots) != 1:
        raise body.error(
            "the evidence depends on how many shots each mean has. Give them in one column named "
            "shots, or name that column with `counts=COLUMN`."
        )
    values = real_column(body.grid, body.lines, means[0], "expectation value")
    is_vague = not re.search("expect|correlat", body.key(means[0]))
    may_be_of_bits = _may_be_of_bits(found.directions, values)
    if is_vague and may_be_of_bits:
        raise body.error(
            f"no value in {listed(body, means)} is negative, so they may be means of bits. Give "
            "the means of outcomes +1 and -1, in a column named expectation."
        )
    totals = real_column(body.grid, body.lines, shots[0], "count")
    rows = []
    for line, axes, mean, total in zip(body.lines, found.directions, values, totals, strict=True):
        if abs(mean) > 1:
            raise body.grid.error(line, f"the mean {mean:g} is not from -1 to 1. Give the raw one.")
        # Only the product of the outcomes is known, so those with one product share its count.
        for minus in product((False, True), repeat=len(axes)):
            count = total * (1 + (-1) ** sum(minus) * mean) / 2 ** len(axes)
            rows.append(
                Row(body.grid.place_of(line), labels.clicked(axes, minus), count, None, minus)
            )
    roles = found.roles | {means[0]: "expectation value", shots[0]: "number of shots"}
    reading = Reading(rows, described(body, roles), [*body.warnings], simultaneous=True)
    reading.warnings.append(
        "Expectation values give only correlations, so the criterion is squares, and each "
        "outcome's count is inferred. They must be raw means, with no error mitigation."
    )
    if may_be_of_bits:
        reading.warnings.append(
            f"No value in {listed(body, means)} is negative. If they are means of bits, 0 and 1, "
            "the verdict does not hold: give 1 - 2 × mean in their place."
        )
    return replace(reading, has_only_correlations=True)


def _may_be_of_bits(settings: Sequence[object], values: Sequence[float]) -> bool:
    """Return whether these may be means of parity bits, which would make false correlations."""
    if min(values) < 0:
        return False
    means = dict(zip(settings, values, strict=True)).values()
    only_as_signs = sum(mean**2 for mean in means) > 1 >= sum((2 * mean - 1) ** 2 for mean in means)
    return only_as_signs or len(means) >= _MANY_SETTINGS


def _may_be_means(body: Body, column: int) -> bool:
    cells = [line.cell(column).replace(",", ".") for line in body.lines[:500]]
    are_small = all(re.fullmatch(r"[-+]?(?:0?\.\d+|[01](?:\.0*)?|[\d.]+e-\d+)|", c) for c in cells)
    is_other = _NO_MEANS.search(body.key(column)) or re.search(
        "sem|coef|weight|time", body.key(column)
    )
    return are_small and any("." in cell for cell in cells) and not is_other
