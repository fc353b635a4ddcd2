"""The layouts with one count on each line."""

from dataclasses import dataclass, replace
from typing import Self

from framefree_shared.formats.tables import directions, labels, vocabulary
from framefree_shared.formats.tables.body import Body
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.directions import Angles, BlochVectors, Labels
from framefree_shared.formats.tables.roles import Measurements
from framefree_shared.formats.tables.rows import Click


@dataclass(frozen=True)
class ProjectionRows:
    """A row for each projection, given by letters, polariser angles or Bloch directions."""

    axes: Labels | Angles | BlochVectors

    @classmethod
    def fit(cls, body: Body, choices: Choices) -> Self | None:
        axes: Labels | Angles | BlochVectors | None = None
        if not choices.angles:
            axes = directions.find_bloch_vectors(body) or directions.find_projections(body)
        axes = axes or directions.find_angles(body, choices)
        return cls(axes) if axes else None

    def read(self, body: Body, choices: Choices) -> Measurements:
        body, roles, by_line = self.axes.read(body)
        return Measurements(body, roles, [[Click(projection)] for projection in by_line])


@dataclass(frozen=True)
class OutcomeRows:
    """A row for each outcome of each setting: `zx,+-,123`, or `ZX,01,123`."""

    settings: Labels
    outcomes: Labels

    @classmethod
    def fit(cls, body: Body, choices: Choices) -> Self | None:
        settings = directions.find_labels(body, labels.setting_letters)
        if choices.angles or not settings or not (names := settings.sample(body)):
            return None
        if not (columns := body.matching(vocabulary.OUTCOME, body.columns)):
            rows = replace(body, lines=body.rows(settings.columns, settings.characters))
            if signs := directions.find_labels(rows, labels.outcome_letters):
                return cls(settings, signs)
            columns = _digit_columns(rows, directions.usual_length(names))
        outcomes = Labels(directions.in_party_order(body, columns), labels.outcome_letters)
        return cls(settings, outcomes) if columns else None

    def read(self, body: Body, choices: Choices) -> Measurements:
        body, roles, settings = self.settings.read(body)
        parties, columns = len(settings[0]), self.outcomes.columns
        cells = {cell for column in columns for cell in body.cells(column)}
        read_signs = labels.outcome_reader(cells, parties // len(columns))
        expected = "an outcome such as +- or 01 (in a spreadsheet, format the column as text)"
        outcomes = replace(self.outcomes, characters=read_signs, expected=expected).by_line(body)
        if len(outcomes[0]) != parties:
            cause = "the setting and the outcome differ in length."
            raise body.grid.error(body.lines[0], f"{cause} Give a character a party.")
        roles |= directions.roles_by_party(columns, "outcome")
        return Measurements(body, roles, [[c] for c in map(Click.at, settings, outcomes)])


def _digit_columns(body: Body, parties: int) -> list[int]:
    """Return the columns of outcomes that are written as digits: one for all, or one a party."""
    for width, wanted in ((parties, 1), (1, parties)):
        columns = []
        for column in body.columns:
            cells = set(body.cells(column))
            read_signs = labels.outcome_reader(cells, width)
            is_wide = width == 1 or max(map(len, cells)) == width
            if is_wide and len(cells) > 1 and all(len(read_signs(c) or "") == width for c in cells):
                columns.append(column)
        if len(columns) == wanted:
            return columns
    return []
