"""Reads a count table from a file or an object, and groups its rows into blocks."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from framefree_shared.errors import InputError, printable, quoted
from framefree_shared.evidence.parameters import Detectors
from framefree_shared.evidence.ratios import detectors_by_basis
from framefree_shared.files import decode_text, read_bytes, read_text
from framefree_shared.formats.tables import kwiat, nested
from framefree_shared.formats.tables.choices import Choices
from framefree_shared.formats.tables.doubts import Doubt, doubts_of, order_doubt, totals_doubts
from framefree_shared.formats.tables.grids import Grid, sheet_grids, text_grid
from framefree_shared.formats.tables.grouping import Counts, Groups
from framefree_shared.formats.tables.headers import body_of, has_rows
from framefree_shared.formats.tables.layouts import read_body
from framefree_shared.formats.tables.objects import NAME, grid_or_rows
from framefree_shared.formats.tables.orders import reversed_outcomes
from framefree_shared.formats.tables.protocols import labelled_grid, protocol_grid
from framefree_shared.formats.tables.rows import Reading
from framefree_shared.formats.tables.split import read_sections
from framefree_shared.limits import MAX_CONFIG_BYTES, MAX_PARTIES, MAX_TABLE_BYTES, MIB

_ZIP = b"PK\x03\x04"
_KWIAT = "it is in the Kwiat group's format, whose columns are fixed"
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


@dataclass(frozen=True)
class Table:
    """A count table that is ready to be judged, with any warnings and other possible readings."""

    name: str
    parties: int
    counts: Counts
    incomplete_settings: int
    columns: dict[str, str]
    warnings: list[str]
    doubts: list[Doubt]
    detectors: tuple[Detectors, ...]  # empty unless it has two parties, and outcomes are detectors
    has_only_correlations: bool = False

    @property
    def omissions(self) -> list[str]:
        """The warning that incomplete settings were left out, for tests that skip them."""
        if not self.incomplete_settings:
            return []
        settings = self.incomplete_settings + len(self.counts.blocks)
        return [
            f"{self.incomplete_settings} of {settings} settings lack a row for some outcome and "
            "were left out. If those outcomes were counted and never occurred, say "
            "`missing='zero'`."
        ]


def read_table(path: Path, choices: Choices) -> Table:
    """Return the table in a file."""
    return table_of(read_data(read_bytes(path, MAX_TABLE_BYTES), path, choices), str(path), choices)


def table_of_object(given: Any, choices: Choices) -> Table:
    """Return the table that a mapping, a data frame, rows or an open file holds."""
    if callable(getattr(given, "read", None)):
        name = printable(str(getattr(given, "name", NAME)), 200)
        return table_of(read_data(_content(given, name), Path(name), choices), name, choices)
    if choices.sheet is not None:
        raise InputError(f"{NAME}: it is no workbook, so it has no sheets. Leave out `sheet`.")
    return table_of(_read_object(given, NAME, choices), NAME, choices)


def _read_object(given: Any, name: str, choices: Choices) -> Reading:
    if isinstance(found := grid_or_rows(given, name), Grid):
        return read_grid(found, choices)
    _refuse_column_choices(f"{name}: it has no columns", choices)
    return found


def _content(file: Any, name: str) -> bytes:
    try:
        data = file.read(MAX_TABLE_BYTES + 1)
    except UnicodeError as error:
        raise InputError(f"{name}: it is not text in that encoding. Open it with 'rb'.") from error
    except (OSError, ValueError) as error:
        raise InputError(f"{name}: cannot read it ({error}). Open it for reading.") from error
    if not data:
        raise InputError(f"{name}: it is empty, or was read already. Open it again.")
    if len(data) > MAX_TABLE_BYTES:
        raise InputError(
            f"{name}: it is larger than the limit of {MAX_TABLE_BYTES // MIB} MiB for a table. "
            "Add up the rows of each projection first."
        )
    return data.encode(errors="replace") if isinstance(data, str) else bytes(data)


def table_of(reading: Reading, name: str, choices: Choices) -> Table:
    """Return the table that these rows make, with its settings, warnings and doubts."""
    if choices.bit_order and not reading.rows[0].minus_detectors:
        raise InputError(f"{name}: it has no outcomes such as +- or 01. Leave out `bit_order`.")
    if choices.bit_order == "last":
        reading = replace(reading, rows=reversed_outcomes(reading.rows))
    parties = len(reading.rows[0].directions)
    if not 2 <= parties <= MAX_PARTIES:
        raise InputError(
            f"{reading.rows[0].place}: the row is for {parties} "
            f"{'party' if parties == 1 else 'parties'}. Give it 2 to {MAX_PARTIES}, as in HV, "
            "and fill in any merged cells."
        )
    groups = Groups(reading.rows, missing_is_zero=choices.missing == "zero")
    # Rows of different settings compare only if one detector a side counted them in turn.
    may_join = parties == 2 and not reading.simultaneous
    counts, incomplete = groups.counts([row.exposure for row in reading.rows], may_join)

    doubts = doubts_of(reading, groups, counts, may_join)
    doubts += [] if choices.totals else totals_doubts(reading, groups, may_join)
    doubts += order_doubt(reading, groups, counts, is_last=choices.bit_order == "last")
    warnings = list(reading.warnings)
    if not reading.has_only_correlations and any(
        row.count != int(row.count) for row in reading.rows
    ):
        warnings.append(
            "Some counts are not whole numbers. The promise of alpha holds only for raw counts: "
            "not averaged, not scaled, and with no accidentals subtracted."
        )
    warnings += dict.fromkeys(doubt.sentence for doubt in doubts)
    detectors = _detectors(reading, counts) if parties == 2 and not counts.projections else ()
    return Table(
        name,
        parties,
        counts,
        incomplete,
        reading.columns,
        warnings,
        doubts,
        detectors,
        reading.has_only_correlations,
    )


def _detectors(reading: Reading, counts: Counts) -> tuple[Detectors, ...]:
    if reading.passive and (each := detectors_by_basis(counts.blocks)):
        return each
    return (Detectors(),) * 2 if reading.rows[0].minus_detectors else ()


def read_data(data: bytes, path: Path, choices: Choices) -> Reading:
    """Return the rows in the content of a file, whichever its format."""
    if data.startswith(_OLD_EXCEL):
        raise InputError(f"{path}: it is an old or encrypted workbook. Save it as xlsx or CSV.")
    if data.startswith(_ZIP):
        return _read_workbook(sheet_grids(data, str(path)), path, choices)
    text = decode_text(data, path)
    is_script = kwiat.is_script(text)
    if not is_script and (value := nested.parsed(text, str(path))) is not None:
        return _read_object(nested.counts_in(value, choices, str(path)), str(path), choices)
    if choices.sheet is not None:
        raise InputError(f"{path}: it is no workbook, so it has no sheets. Leave out `sheet`.")
    if not is_script:
        grid = labelled_grid(text, str(path)) or protocol_grid(text, str(path))
        return read_grid(grid or text_grid(text, str(path)), choices)
    _refuse_column_choices(f"{path}: {_KWIAT}", choices)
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
                f"Use `sheet` with one of {printable(', '.join(sheets))}."
            )
        return read_grid(sheets[choices.sheet], choices)
    tables = [name for name, grid in sheets.items() if has_rows(grid)] or list(sheets)[:1]
    if len(tables) > 1:
        raise InputError(
            f"{path}: the sheets {printable(', '.join(tables))} could each hold the counts. "
            "Name one with `sheet=NAME`."
        )
    return read_grid(sheets[tables[0]], choices)


def read_grid(grid: Grid, choices: Choices) -> Reading:
    """Return the rows in a grid of cells, whichever its layout."""
    body = body_of(grid)
    if choices.outcomes or choices.angles or not kwiat.is_bare_table(body):
        return read_sections(body, choices, read_body)
    _refuse_column_choices(f"{grid.place}: {_KWIAT}", choices)
    return kwiat.read_bare_table(body)


def _refuse_column_choices(cause: str, choices: Choices) -> None:
    if choices.of_columns:
        raise InputError(f"{cause}. Leave out `{choices.of_columns[0]}`.")
