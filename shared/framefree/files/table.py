"""Count tables, from a file to blocks."""

from dataclasses import dataclass
from pathlib import Path

from framefree.errors import InputError, printable, quoted
from framefree.evidence.ratios import detectors_by_basis
from framefree.evidence.standard import Detectors
from framefree.files import kwiat
from framefree.files.body import body_of, has_rows
from framefree.files.columns import Choices
from framefree.files.grid import Grid, sheet_grids, text_grid
from framefree.files.grouping import Counts, Groups
from framefree.files.layouts import read_body
from framefree.files.rows import Reading, Row
from framefree.files.text import decode_text, read_bytes, read_text
from framefree.limits import MAX_CONFIG_BYTES, MAX_PARTIES, MAX_TABLE_BYTES
from framefree.quantum.axes import opposite, setting_name

_ZIP = b"PK\x03\x04"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Doubt:
    """A second way to read the table. A verdict has to stand under both."""

    sentence: str
    counts: Counts


@dataclass(frozen=True)
class Table:
    name: str
    parties: int
    counts: Counts
    incomplete_settings: int
    columns: dict[str, str]
    warnings: list[str]
    doubts: list[Doubt]
    detectors: tuple[Detectors, ...]  # empty unless it has two parties, and outcomes are detectors

    @property
    def omissions(self) -> list[str]:
        """A warning for whoever uses only the complete settings."""
        if not self.incomplete_settings:
            return []
        settings = self.incomplete_settings + len(self.counts.blocks)
        return [
            f"{self.incomplete_settings} of {settings} settings lack a row for some outcome and "
            "were left out. An outcome that never occurred needs a row with count 0."
        ]


def read_table(path: Path, choices: Choices) -> Table:
    reading = _read(path, choices)
    parties = len(reading.rows[0].directions)
    if not 2 <= parties <= MAX_PARTIES:
        raise InputError(
            f"{reading.rows[0].place}: the row is for {parties} "
            f"{'party' if parties == 1 else 'parties'}. Give it 2 to {MAX_PARTIES}, as in HV, "
            "and fill in any merged cells."
        )
    groups = Groups(reading.rows)
    # Rows of different settings compare only if one detector a side counted them in turn.
    may_join = parties == 2 and not reading.simultaneous
    counts, incomplete = groups.counts([row.exposure for row in reading.rows], may_join)

    doubts = _doubts(reading, groups, counts, may_join)
    warnings = [*reading.warnings, *(doubt.sentence for doubt in doubts)]
    if any(row.count != int(row.count) for row in reading.rows):
        warnings.append(
            "Some counts are not whole numbers. The promise of alpha holds only for raw counts: "
            "not averaged, not scaled, and with no accidentals subtracted."
        )
    detectors = _detectors(reading, counts) if parties == 2 and not counts.projections else ()
    return Table(
        str(path), parties, counts, incomplete, reading.columns, warnings, doubts, detectors
    )


def _doubts(reading: Reading, groups: Groups, counts: Counts, may_join: bool) -> list[Doubt]:
    """Return the other readings that the table allows."""
    rows, readings = reading.rows, dict[str, list[float]]()
    if rows[0].exposure is None and not reading.simultaneous:
        row = groups.uneven_row()
        repeats = (
            f"Some projections have more rows than others{f' ({row.place})' if row else ''}, and "
            "so may have been counted for longer. Add a column named seconds with each row's "
            "counting time."
        )
        readings = {repeats: [1.0] * len(rows)} | {
            f"The column {quoted(title)} may be the counting time. Name it with --time COLUMN, or "
            "say --time none.": times
            for title, times in reading.possible_times.items()
        }
    # A list with a row for each pair repeats unevenly by its nature.
    elif (
        rows[0].exposure is None and any(r.count > 1 for r in rows) and (row := groups.uneven_row())
    ):
        repeats = (
            f"{row.place}: the outcome {_outcome_name(row)} has more rows than another of its "
            "setting, so a row may have been pasted twice. Remove the extra row, or add up each "
            "outcome's rows."
        )
        readings = {repeats: [1.0] * len(rows)}
    doubts = []
    for sentence, exposures in readings.items():
        other, _ = groups.counts(exposures, may_join)
        if other.blocks != counts.blocks or len({p.exposure for p in other.projections}) > 1:
            doubts.append(Doubt(sentence, other))
    if copies := set(groups.copied_rows()):
        originals = [row for number, row in enumerate(rows) if number not in copies]
        sentence = (
            f"{rows[min(copies)].place}: these counts repeat earlier ones exactly, so they may have "
            "been pasted twice. Remove the copy, or add the rows up if they are new."
        )
        other, _ = Groups(originals).counts([row.exposure for row in originals], may_join)
        doubts.append(Doubt(sentence, other))
    return doubts


def _outcome_name(row: Row) -> str:
    """Such as "zx,+-", for a row of a tidy table."""
    signs = row.minus_detectors or ()
    axes = [opposite(d) if minus else d for d, minus in zip(row.directions, signs, strict=True)]
    return f"{setting_name(axes)},{''.join('+-'[minus] for minus in signs)}"


def _detectors(reading: Reading, counts: Counts) -> tuple[Detectors, ...]:
    if reading.passive and (each := detectors_by_basis(counts.blocks)):
        return each
    return (Detectors(),) * 2 if reading.rows[0].minus_detectors else ()


def _read(path: Path, choices: Choices) -> Reading:
    data = read_bytes(path, MAX_TABLE_BYTES)
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: it is an old or encrypted workbook. Save it as xlsx or CSV.")
    if data.startswith(_ZIP):
        return _read_workbook(sheet_grids(data, str(path)), path, choices)
    if choices.sheet is not None:
        raise InputError(f"{path}: it is no workbook, so it has no sheets. Leave out --sheet.")
    text = decode_text(data, path)
    if not kwiat.is_script(text):
        return _read_grid(text_grid(text, str(path)), choices)
    _refuse_column_choices(str(path), choices)
    # That group keeps a data file's settings beside it, as NAME_conf.txt for NAME_data.txt.
    settings = path.with_name(path.name.replace("data.", "conf."))
    if settings != path and settings.is_file():
        text = f"{read_text(settings, MAX_CONFIG_BYTES)}\n{text}"
    return kwiat.read_script(text, str(path))


def _read_workbook(sheets: dict[str, Grid], path: Path, choices: Choices) -> Reading:
    if not sheets:
        raise InputError(f"{path}: the workbook is empty. Save it with the table in it.")
    if choices.sheet is not None:
        if choices.sheet not in sheets:
            raise InputError(
                f"{path}: it has no sheet {quoted(choices.sheet)} with data. "
                f"Use --sheet with one of {printable(', '.join(sheets))}."
            )
        return _read_grid(sheets[choices.sheet], choices)
    tables = [name for name, grid in sheets.items() if has_rows(grid)] or list(sheets)[:1]
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {printable(', '.join(tables))} could each hold the counts. "
            "Name one with --sheet NAME."
        )
    return _read_grid(sheets[tables[0]], choices)


def _read_grid(grid: Grid, choices: Choices) -> Reading:
    body = body_of(grid)
    if not kwiat.is_bare_table(body):
        return read_body(body, choices)
    _refuse_column_choices(grid.place, choices)
    return kwiat.read_bare_table(body)


def _refuse_column_choices(place: str, choices: Choices) -> None:
    if choices.counts is not None or choices.time is not None:
        raise InputError(
            f"{place}: it is in the Kwiat group's format, whose columns are fixed. "
            "Leave out --counts and --time."
        )
