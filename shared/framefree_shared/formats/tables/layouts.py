"""The ways in which a table says what was measured."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

from framefree_shared.errors import quoted
from framefree_shared.formats.tables import labels
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.columns import Choices, count_column, count_warnings
from framefree_shared.formats.tables.durations import possible_times, time_column, time_like
from framefree_shared.formats.tables.grid import Line
from framefree_shared.formats.tables.numbers import DEGREES, looks_numeric, real_column
from framefree_shared.formats.tables.rows import Reading, Row
from framefree_shared.quantum.axes import Setting, axis_of_polariser, unit

_COMPONENT = re.compile(r"(alice|bob|[a-f])_?([xyz])")
# The first of these that fits two columns wins: beside alpha and beta, A and B are singles.
_ANGLES = (
    re.compile(r"angle|theta|alpha|beta|polari[sz]er|analy[sz]er|[αβθ]|(?:^|_)pol(?:_|$)"),
    re.compile(r"(?:^|_)(?:deg|degrees|rad)$"),
    re.compile(r"^(?:a|b|alice|bob)$"),
)
_CHANNEL = re.compile(r"(?:channel|detector)_?(?:a|b|alice|bob|1|2)")
_PLATE = re.compile(r"hwp|qwp|plate|(?:lambda|λ)_[24]")
_BOB_FIRST = re.compile(r"(?:^|_)(?:bob|b|beta|β)(?:_|$)")


@dataclass(frozen=True)
class _Layout:
    roles: dict[int, str]
    directions: list[Setting]  # one a line
    minus_detectors: list[tuple[bool, ...]] | None = None  # one a line, if outcomes are detectors


def read_body(body: Body, choices: Choices) -> Reading:
    """Recognise a table's layout, and return its rows and what each column was taken for."""
    if sum(bool(labels.outcome_letters(n) or n in tuple("HVDRL")) for n in body.names) > 3:
        raise body.error(
            "it has a column for each outcome. Give each projection a row of its own, as in "
            "`zx,+-,123` under the header `setting,outcome,count`, or `HV,123`."
        )
    layout = _bloch(body) or _tidy(body) or _projections(body) or _angles(body)
    if layout is None:
        raise body.error(
            "no columns say what was measured. Give `setting,outcome` (zx,+-), projections (HV), "
            "polariser angles (alpha_deg,beta_deg) or Bloch directions (a_x,a_y,a_z,b_x,b_y,b_z)."
        )
    roles = dict(layout.roles)

    def free() -> list[int]:
        return [column for column in range(len(body.names)) if column not in roles]

    simultaneous, passive = layout.minus_detectors is not None, False
    if channels := _channels(body, layout, free()):
        roles |= _roles(channels, "detector")
        passive = True
    if timed := time_column(body, free(), choices):
        roles[timed[0]] = "counting time"
    candidates = [c for c in free() if choices.counts is not None or not time_like(body, c)]
    counted = count_column(body, candidates, choices)
    roles[counted] = "coincidence counts"
    counts = real_column(body.grid, body.lines, counted, "count")
    rows = [
        Row(
            body.grid.place_of(line),
            layout.directions[i],
            counts[i],
            timed[1][i] if timed else None,
            layout.minus_detectors[i] if layout.minus_detectors else None,
        )
        for i, line in enumerate(body.lines)
    ]
    columns = {body.title(c): roles.get(c, "ignored") for c in range(len(body.names))}
    if not timed and not simultaneous:
        columns["no column of times"] = "every row taken as counted equally long"
    warnings = body.warnings + count_warnings(body, counted) + _pooling(body, layout, free())
    known = timed[1] if timed else None
    possible = possible_times(body, free(), known) if choices.time is None else {}
    return Reading(rows, columns, warnings, simultaneous, passive, possible)


def _channels(body: Body, layout: _Layout, free: list[int]) -> list[int]:
    """Return the two columns that give each projection a tagger's channel of its own, if any."""
    columns = _in_party_order(body, [c for c in free if _CHANNEL.fullmatch(body.key(c))])
    for party, column in enumerate(columns if len(columns) == len(layout.directions[0]) else ()):
        cells = [line.cell(column) for line in body.lines]
        named = {(cell, own[party]) for cell, own in zip(cells, layout.directions, strict=True)}
        if not len(named) == len(set(cells)) == len({direction for _, direction in named}):
            return []
    return columns if len(columns) == len(layout.directions[0]) == 2 else []


def _pooling(body: Body, layout: _Layout, ignored: list[int]) -> list[str]:
    """Return a warning if a column shows that the file holds several whole sets of counts."""
    projections = len(set(layout.directions))
    for column in ignored if len(body.lines) >= 2 * projections else ():
        cells = [line.cell(column) for line in body.lines]
        sets = len(set(cells))
        if sets > 1 and len(set(zip(cells, layout.directions, strict=True))) == sets * projections:
            return [
                f"The rows for {sets} values of {quoted(body.title(column))} were added up. "
                "If they are different states, give each a file of its own."
            ]
    return []


def _bloch(body: Body) -> _Layout | None:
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
    return _Layout(roles, list(zip(*directions, strict=True)))


def _tidy(body: Body) -> _Layout | None:
    settings = _label_columns(body, labels.setting_letters)
    named = [c for c in range(len(body.names)) if body.key(c).startswith("outcome")]
    outcomes = named or _label_columns(body, labels.outcome_letters)
    if not settings or not outcomes:
        return None
    names = _joined(body, settings, labels.setting_letters, "a setting such as zx")
    hint = "an outcome such as +- (in a spreadsheet, format the column as text)"
    signs = _joined(body, outcomes, labels.outcome_letters, hint)
    if len(names[0]) != len(signs[0]):
        raise body.grid.error(
            body.lines[0], "the setting and the outcome differ in length. Give a character a party."
        )
    directions = list(map(labels.tidy_directions, names, signs))
    roles = _roles(settings, "setting") | _roles(outcomes, "outcome")
    return _Layout(roles, directions, [tuple(sign == "-" for sign in own) for own in signs])


def _projections(body: Body) -> _Layout | None:
    columns = _label_columns(body, labels.projection_letters)
    if not columns:
        return None
    names = _joined(body, columns, labels.projection_letters, "made of H V D A R L (or P M)")
    directions = [tuple(labels.PROJECTIONS[c] for c in name) for name in names]
    return _Layout(_roles(columns, "projection"), directions)


def _angles(body: Body) -> _Layout | None:
    numeric = body.columns_where(looks_numeric)
    if plates := [body.title(c) for c in numeric if _PLATE.search(body.key(c))]:
        raise body.error(
            f"{quoted(plates[0])} holds wave-plate angles, whose meaning depends on the bench. "
            "Give the polarisation that was passed: labels, polariser angles or Bloch directions."
        )
    found = ([c for c in numeric if names.search(body.key(c))] for names in _ANGLES)
    columns = _in_party_order(body, next((each for each in found if len(each) > 1), []))
    if not columns:
        return None
    directions = [map(axis_of_polariser, _degrees(body, column)) for column in columns]
    return _Layout(_roles(columns, "polariser angle"), list(zip(*directions, strict=True)))


def _degrees(body: Body, column: int) -> list[float]:
    angles = real_column(body.grid, body.lines, column, "angle", DEGREES)
    if re.search(r"(?:^|_)rad", body.key(column)):
        return [math.degrees(angle) for angle in angles]
    if "deg" not in body.key(column) and 0 < max(map(abs, angles)) < 7:
        raise body.error(
            f"the angles in {quoted(body.title(column))} may be degrees or radians. "
            "End the column's name with _deg or _rad."
        )
    return angles


def _label_columns(body: Body, read: Callable[[str], str | None]) -> list[int]:
    """Return the columns whose labels `read` accepts: one for all parties, or one for each."""
    columns = body.columns_where(read)
    # A column that never changes, such as the prepared state, is a remark beside those that do.
    varying = [c for c in columns if len({line.cell(c) for line in body.lines}) > 1]
    wide = [c for c in columns if len(read(body.lines[0].cell(c)) or "") > 1]
    if len(varying) > 1 or any(c in wide for c in varying):
        columns = varying
    if len(columns) > 1 and any(c in wide for c in columns):
        titles = " and ".join(quoted(body.title(c)) for c in columns)
        raise body.error(f"{titles} could each say what was measured. Keep only the one that does.")
    return _in_party_order(body, columns)


def _in_party_order(body: Body, columns: list[int]) -> list[int]:
    return (
        columns[::-1] if len(columns) == 2 and _BOB_FIRST.search(body.key(columns[0])) else columns
    )


def _joined(
    body: Body, columns: list[int], read: Callable[[str], str | None], expected: str
) -> list[str]:
    def of(line: Line) -> str:
        for column in columns:
            if read(line.cell(column)) is None:
                cell = quoted(line.cell(column))
                raise body.grid.error(line, f"{cell} is not {expected}. Correct that cell.")
        return "".join(read(line.cell(column)) or "" for column in columns)

    names = [of(line) for line in body.lines]
    usual = sorted(map(len, names))[len(names) // 2]
    for line, name in zip(body.lines, names, strict=True):
        if len(name) != usual:
            raise body.grid.error(
                line, f"{quoted(name)} is not for {usual} parties, as other rows are. Correct it."
            )
    return names


def _roles(columns: list[int], role: str) -> dict[int, str]:
    if len(columns) == 1:
        return {columns[0]: role}
    return {column: f"{role} of party {n}" for n, column in enumerate(columns, start=1)}
