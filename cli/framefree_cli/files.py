"""The commands that judge files: `analyze`, `report` and `verify`."""

import json as json_text
from pathlib import Path
from typing import Annotated, Any

import typer

import framefree as api
from framefree_cli import options as o
from framefree_cli.output import output_for
from framefree_node.jobs.report import is_record, report_of, table_report
from framefree_shared.errors import InputError
from framefree_shared.files import check_new_file, file_errors
from framefree_shared.formats.records import verified_results
from framefree_shared.progress import doing
from framefree_shared.spelling import as_flags, flag_of

_IMAGES = (".pdf", ".svg", ".png", ".eps")
_TABLE_OPTIONS = (
    *("counts", "time", "sheet", "outcomes", "angles", "missing", "bit_order", "totals"),
    *("criterion", "alpha", "tolerance", "detector_ratio", "target"),
)


def analyze(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, text, xlsx or JSON.")],
    counts: o.Counts = None,
    time: o.Time = None,
    sheet: o.Sheet = None,
    outcomes: o.Outcomes = None,
    angles: o.Angles = None,
    missing: o.Missing = None,
    bit_order: o.BitOrder = None,
    totals: o.Totals = None,
    criterion: o.Criterion = None,
    alpha: o.Alpha = None,
    tolerance: o.Tolerance = None,
    detector_ratio: o.DetectorRatio = None,
    target: o.Target = None,
    plot: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Draw the density matrix and correlations: pdf or png."),
    ] = None,
    overwrite: o.Overwrite = False,
    json: o.Json = False,
) -> None:
    """Judge a table of counts, and give its fidelity, concurrence and density matrix."""
    if plot:
        if plot.suffix.lower() not in _IMAGES:
            raise InputError(f"{plot}: end the name of the plot with one of {', '.join(_IMAGES)}.")
        _check_output(plot, "plot", file, overwrite)
    result = _analyzed(file, context.params)
    if plot:
        import matplotlib  # slow to import

        matplotlib.use("agg")
        # Journals want fonts that can be searched and edited.
        with (
            doing("Drawing the plot"),
            file_errors(plot, "write"),
            matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42}),
        ):
            result.plot_state().savefig(plot, dpi=300)
    _show([result], json)


def report(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A record, or a table of counts.")],
    trust: Annotated[
        Path | None,
        typer.Option(
            metavar="FOLDER",
            help="For a record: a node's folder, with the keys to trust. [default: FILE.keys]",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", "-o", metavar="FILE", help="[default: FILE.html]")
    ] = None,
    overwrite: o.Overwrite = False,
    counts: o.Counts = None,
    time: o.Time = None,
    sheet: o.Sheet = None,
    outcomes: o.Outcomes = None,
    angles: o.Angles = None,
    missing: o.Missing = None,
    bit_order: o.BitOrder = None,
    totals: o.Totals = None,
    criterion: o.Criterion = None,
    alpha: o.Alpha = None,
    tolerance: o.Tolerance = None,
    detector_ratio: o.DetectorRatio = None,
    target: o.Target = None,
) -> None:
    """Write a record's or a table's result as one self-contained HTML page."""
    out, tear = out or Path(f"{file}.html"), None
    _check_output(out, "out", file, overwrite)
    if is_record(file):
        if unused := [name for name in _TABLE_OPTIONS if context.params[name] is not None]:
            raise InputError(
                f"{flag_of(unused[0])} is for a table. A record stays as it was signed."
            )
        if not (trust := trust or Path(f"{file}.keys")).exists():
            raise InputError(
                f"{trust}: there is no such folder. Give --trust the folder of a node."
            )
        with doing(f"Checking the signatures and proofs in {file.name}"):
            page, tear = report_of(file, trust)
    elif trust:
        raise InputError(f"{file}: it is no record, and so has no signatures. Leave out `trust`.")
    else:
        page = table_report(file, _analyzed(file, context.params))
    with file_errors(out, "write"):
        out.write_text(page, encoding="utf-8")
    print(out)
    if tear:
        raise tear


def _analyzed(file: Path, given: dict[str, Any]) -> api.Result:
    options = {name: given[name] for name in _TABLE_OPTIONS}
    with doing(f"Reading and judging {file.name}"):
        return api.analyze(file, tolerance_deg=options.pop("tolerance"), **options)


def _check_output(path: Path, option: str, source: Path, overwrite: bool) -> None:
    if path.resolve() == source.resolve():
        raise InputError(f"{path}: that is the input itself. Give `{option}` another name.")
    check_new_file(path, option, overwrite)


def verify(
    record: o.RecordFile,
    trust: Annotated[
        Path, typer.Option(metavar="FOLDER", help="A node's folder, with the keys that you trust.")
    ],
    json: o.Json = False,
) -> None:
    """Check a record's signatures, and recompute its verdict."""
    try:
        with doing(f"Checking the signatures and proofs in {record.name}"):
            results, tear = verified_results(record, trust)
    except api.RecordError as error:
        if json:
            failed = {"verdict": "inconclusive", "reason": as_flags(str(error)), "warnings": []}
            print(json_text.dumps(failed | {"signed_by": []}))
        raise
    if not json:
        print("The signatures and the chain of messages hold. Recomputed from the signed counts:")
    _show(results, json, tear)


def _show(results: list[api.Result], as_json: bool, failure: Exception | None = None) -> None:
    with output_for(len(results), as_json) as output:
        for result in results:
            output.add(result)
    raise failure or typer.Exit(output.exit_status)
