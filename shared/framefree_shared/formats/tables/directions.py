"""The ways in which a table's lines say where each party's analyser pointed."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from framefree_shared.errors import InputError, quoted
from framefree_shared.formats.tables import labels
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.columns import listed, named_list, option_value
from framefree_shared.formats.tables.numbers import (
    DEGREES,
    angle_of,
    angle_pair,
    looks_numeric,
    real_column,
)
from framefree_shared.quantum.axes import AXES, Setting, axis_of_polariser, unit

T = TypeVar("T")
Reader = Callable[[str], str | None]

_COMPONENT = re.compile(r"(alice|bob|[a-f])_?([xyz])")
# The first of these that fits two columns wins: beside alpha and beta, A and B are singles.
_ANGLES = (
    re.compile(r"angle|theta|alpha|beta|polari[sz]er|analy[sz]er|[αβθ]|(?:^|_)pol(?:_|$)"),
    re.compile(r"(?:^|_)(?:deg|degrees|rad)$"),
    re.compile(r"^(?:a|b|alice|bob)$"),
)
_PLATE = re.compile(r"hwp|qwp|plate|(?:lambda|λ)_[24]")
_PLATE_NOTE = re.compile(r"(?:hwp|wave.?plate)s?\W+angle|angles? of the (?:hwp|half)", re.I)
_BOB_FIRST = re.compile(r"(?:^|_)(?:bob|b|beta|β)(?:_|$)")
_BASES = {"hv": "z", "da": "x", "ad": "x", "pm": "x", "rl": "y", "lr": "y"}


@dataclass(frozen=True)
class Aims:
    """Each party's direction on each line of a table."""

    body: Body  # without the notes that stood among its lines
    roles: dict[int, str]
    directions: list[Setting]


def missing_axes(body: Body) -> InputError:
    """Return the error for a table that does not say what was measured, with the nearest cure."""
    if len(columns := [c for c in range(len(body.names)) if _may_be_angles(body, c)]) == 2:
        return body.error(
            f"no columns say for certain what was measured. If {listed(body, columns, 'and')} are "
            f"polariser angles in degrees, say `angles='{option_value(body, columns)}'`. For "
            "half-wave plates, double the angles first."
        )
    return body.error(
        "no columns say what was measured: the axes are missing. Add each party's polariser angle "
        "(alpha_deg,beta_deg), its projection (HV), its Bloch direction (a_x,a_y,a_z,b_x,b_y,b_z), "
        "or `setting,outcome` (zx,+-)."
    )


def _may_be_angles(body: Body, column: int) -> bool:
    angles = {angle_of(line.cell(column)) for line in body.lines} - {None}
    are_round = all(own is not None and abs(own) <= 360 and own % 1.25 == 0 for own in angles)
    return are_round and 1 < len(angles) < len(body.lines)


def of_bloch(body: Body) -> Aims | None:
    """Return the Bloch directions in columns such as a_x and b_z."""
    parties: dict[str, dict[str, int]] = {}
    for column in range(len(body.names)):
        if match := _COMPONENT.fullmatch(body.key(column)):
            parties.setdefault(match[1][0], {})[match[2]] = column
    if not body.has_header and body.columns_where(looks_numeric) == list(range(7)):
        parties = {"a": {"x": 0, "y": 1, "z": 2}, "b": {"x": 3, "y": 4, "z": 5}}
    if not parties:
        return None
    roles: dict[int, str] = {}
    directions = []
    for number, party in enumerate(sorted(parties), start=1):
        if missing := [f"{party}_{c}" for c in "xyz" if c not in parties[party]]:
            raise body.error(f"the column {missing[0]} is missing. Give x, y and z for each party.")
        columns = [parties[party][c] for c in "xyz"]
        roles |= {parties[party][c]: f"Bloch {c} of party {number}" for c in "xyz"}
        components = [real_column(body.grid, body.lines, c, "Bloch component") for c in columns]
        for line, *vector in zip(body.lines, *components, strict=True):
            if abs((length := math.hypot(*vector)) - 1) > 0.02:
                raise body.grid.error(
                    line, f"the direction of {party} has length {length:.3g}. Give a unit vector."
                )
        directions.append([unit(vector) for vector in zip(*components, strict=True)])
    return Aims(body, roles, list(zip(*directions, strict=True)))


def of_settings(body: Body, read: Reader = labels.setting_letters) -> Aims | None:
    """Return the + directions of settings such as zx."""
    if not (columns := label_columns(body, read)):
        return None
    body = body.keeping(lambda line: not body.is_note(line, columns, read))
    names = joined(body, columns, read, "a setting such as zx")
    directions = [tuple(AXES[letter] for letter in name) for name in names]
    return Aims(body, roles_of(columns, "setting"), directions)


def of_bases(body: Body) -> Aims | None:
    """Return the + directions of bases such as HV and DA, in a column for each party or for all."""
    found = of_settings(body, lambda cell: _BASES.get(labels.projection_letters(cell) or ""))
    if found and len(found.directions[0]) == 1:
        return Aims(found.body, found.roles, [own * 2 for own in found.directions])
    return found


def of_projections(body: Body) -> Aims | None:
    """Return the directions of projections such as HV."""
    # Beside H and V, the signs stand for the diagonals.
    has_signs = any(
        cell in ("+", "-", "+H", "H+") for line in body.lines[:99] for cell in line.cells
    )
    has_letters = any(cell in ("H", "h", "HH") for line in body.lines[:99] for cell in line.cells)
    read = (
        labels.signed_projection_letters if has_signs and has_letters else labels.projection_letters
    )
    if not (columns := label_columns(body, read)):
        return None
    body = body.keeping(lambda line: not body.is_note(line, columns, read))
    names = joined(body, columns, read, "made of H V D A R L (or P M)")
    directions = [tuple(labels.PROJECTIONS[c] for c in name) for name in names]
    return Aims(body, roles_of(columns, "projection"), directions)


def of_angles(body: Body, choices: Choices) -> Aims | None:
    """Return the directions of polarisers, whose angles have a column each or share one."""
    numeric = body.columns_where(looks_numeric)
    columns = named_list(body, choices.angles, "angles") if choices.angles else []
    if plates := [body.title(c) for c in columns or numeric if _PLATE.search(body.key(c))]:
        raise body.error(
            f"{quoted(plates[0])} holds wave-plate angles, whose meaning depends on the bench. "
            "Give the polarisation that was passed: labels, polariser angles or Bloch directions. "
            "A lone half-wave plate acts as a polariser at twice its angle."
        )
    found = ([c for c in numeric if names.search(body.key(c))] for names in _ANGLES)
    columns = columns or in_party_order(body, next((each for each in found if len(each) > 1), []))
    if len(columns) < 2:
        return _of_angle_pairs(body, columns)
    if not choices.angles and _PLATE_NOTE.search(body.notes):
        raise body.error(
            "its notes speak of wave-plate angles. For half-wave plates, double the angles. Once "
            f"they are those of polarisers, say `angles='{option_value(body, columns)}'`."
        )
    body = body.keeping(lambda line: not body.is_note(line, columns, labels.is_number))
    angles = [
        _degrees(body, c, real_column(body.grid, body.lines, c, "angle", DEGREES)) for c in columns
    ]
    directions = list(zip(*(map(axis_of_polariser, own) for own in angles), strict=True))
    return Aims(body, roles_of(columns, "polariser angle"), directions)


def _of_angle_pairs(body: Body, chosen: list[int]) -> Aims | None:
    titled = (c for c in range(len(body.names)) if any(n.search(body.key(c)) for n in _ANGLES[:2]))
    fitting = [c for c in titled if any(angle_pair(line.cell(c)) for line in body.lines[:9])]
    if len(columns := chosen or fitting) != 1:
        return None
    body = body.keeping(lambda line: not body.is_note(line, columns, angle_pair))
    pairs = parsed(body, columns[0], angle_pair, "two angles such as 0,22.5")
    angles = _degrees(body, columns[0], [angle for pair in pairs for angle in pair])
    axes = list(map(axis_of_polariser, angles))
    return Aims(
        body, {columns[0]: "both polariser angles"}, list(zip(axes[::2], axes[1::2], strict=True))
    )


def _degrees(body: Body, column: int, angles: list[float]) -> list[float]:
    if re.search(r"(?:^|_)rad", body.key(column)):
        return [math.degrees(angle) for angle in angles]
    if "deg" not in body.key(column) and 0 < max(map(abs, angles)) < 7:
        raise body.error(
            f"the angles in {quoted(body.title(column))} may be degrees or radians. "
            "End the column's name with _deg or _rad."
        )
    return angles


def parsed(body: Body, column: int, read: Callable[[str], T | None], expected: str) -> list[T]:
    """Return what `read` makes of each cell of a column. Raise InputError where it gives None."""
    values = []
    for line in body.lines:
        if (value := read(line.cell(column))) is None:
            cell = quoted(line.cell(column))
            raise body.grid.error(line, f"{cell} is not {expected}. Correct that cell.")
        values.append(value)
    return values


def label_columns(body: Body, read: Reader) -> list[int]:
    """Return the columns whose labels `read` accepts: one for all parties, or one for each."""
    columns = body.columns_mostly(read)
    # A column that never changes, such as the prepared state, is a remark beside those that do.
    varying = [c for c in columns if len({read(line.cell(c)) for line in body.lines} - {None}) > 1]
    wide = [c for c in columns if len(read(body.lines[0].cell(c)) or "") > 1]
    if len(varying) > 1 or any(c in wide for c in varying):
        columns = varying
    if len(columns) > 1 and any(c in wide for c in columns):
        titles = " and ".join(quoted(body.title(c)) for c in columns)
        raise body.error(f"{titles} could each say what was measured. Keep only the one that does.")
    return in_party_order(body, columns)


def names_an_angle(body: Body, column: int) -> bool:
    """Return whether the column's name says that it holds a polariser's angles in degrees."""
    key = body.key(column)
    is_named = any(names.search(key) for names in _ANGLES[:2]) and not _PLATE.search(key)
    angles = [abs(angle_of(line.cell(column)) or 0) for line in body.lines]
    return is_named and "rad" not in key and max(angles) > 7 and not _PLATE_NOTE.search(body.notes)


def is_bobs(body: Body, column: int) -> bool:
    """Return whether the column's name speaks of the second party alone."""
    key = body.key(column)
    return bool(_BOB_FIRST.search(key)) and not re.search(r"(?:^|_)(?:alice|a|alpha|α)(?:_|$)", key)


def in_party_order(body: Body, columns: list[int]) -> list[int]:
    return (
        columns[::-1] if len(columns) == 2 and _BOB_FIRST.search(body.key(columns[0])) else columns
    )


def joined(body: Body, columns: list[int], read: Reader, expected: str) -> list[str]:
    """Return each line's characters from these columns, which must be equally many."""
    parts = [parsed(body, column, read, expected) for column in columns]
    names = list(map("".join, zip(*parts, strict=True)))
    usual = sorted(map(len, names))[len(names) // 2]
    for line, name in zip(body.lines, names, strict=True):
        if len(name) != usual:
            raise body.grid.error(
                line, f"{quoted(name)} is not for {usual} parties, as other rows are. Correct it."
            )
    return names


def roles_of(columns: list[int], role: str) -> dict[int, str]:
    if len(columns) == 1:
        return {columns[0]: role}
    return {column: f"{role} of party {n}" for n, column in enumerate(columns, start=1)}
