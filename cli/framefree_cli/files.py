"""The commands that only read and write files: `analyze`, `verify` and `init`."""

import json as json_text
import shlex
import shutil
from pathlib import Path
from typing import Annotated

import typer

import framefree_api as api
from framefree.evidence.standard import Standard
from framefree.files.columns import Choices
from framefree.files.config import BrokerConfig
from framefree.files.table import read_table
from framefree.files.text import file_errors
from framefree_api._analysis import judge_table
from framefree_api._options import checked
from framefree_api._series import NAMES
from framefree_broker.folders import AUTHORITY, BROKER, SOURCE, write_network
from framefree_broker.ports import LOOPBACK
from framefree_cli import options as o
from framefree_cli.output import output_for
from framefree_source.supply import names_file, state_supply

_STATE_FILE = "state.npy"


def analyze(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="CSV, TSV, xlsx or Kwiat format.")],
    counts: o.Counts = None,
    time: o.Time = None,
    sheet: o.Sheet = None,
    criterion: o.Criterion = None,
    alpha: o.Alpha = None,
    tolerance: o.Tolerance = None,
    detector_ratio: o.DetectorRatio = None,
    json: o.Json = False,
) -> None:
    """Judge a table of counts."""
    standard = checked(
        Standard,
        criterion=criterion,
        alpha=alpha,
        tolerance_deg=tolerance,
        detector_ratio=detector_ratio,
    )
    _show([judge_table(read_table(file, Choices(counts, time, sheet)), standard)], json)


def verify(
    record: Annotated[Path, typer.Argument(metavar="RECORD", help="A file that --record wrote.")],
    trust: Annotated[
        Path, typer.Option(metavar="FOLDER", help="A node's folder, with the keys that you trust.")
    ],
    json: o.Json = False,
) -> None:
    """Check a record's signatures, and recompute its verdict."""
    try:
        results = api.verify(record, trust=trust)
    except api.RecordError as error:
        if json:
            failed = {"verdict": "inconclusive", "reason": str(error), "warnings": []}
            print(json_text.dumps(failed | {"signed_by": []}))
        raise
    if not json:
        print("The signatures and the chain of messages hold. Recomputed from the signed counts:")
    _show(results, json)


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write the folders.")],
    host: Annotated[
        str, typer.Option(metavar="H", help="The broker's name or address.")
    ] = LOOPBACK,
    port: Annotated[int, typer.Option(metavar="P", help="The broker's port.")] = 8883,
    state: o.State = None,
) -> None:
    """Write a folder for each node, with its keys, certificate and configuration."""
    broker = checked(BrokerConfig, host=host, port=port)
    state = "bell" if state is None else state
    parties = NAMES[
        : state_supply(state).parties
    ]  # a bad state is refused before anything is written
    write_network(folder, broker, parties, _STATE_FILE if names_file(state) else state.strip())
    if names_file(state):
        with file_errors(Path(state), "copy"):
            shutil.copyfile(state, folder / SOURCE / _STATE_FILE)
    print("Copy each folder to its own machine, and start them in this order:")
    for name in (BROKER, SOURCE, *parties[1:], parties[0]):
        command = "bob" if name in parties[1:] else name
        print(f"  {shlex.join(['framefree', command, str(folder / name)])}")
    print(f"Keep {folder / AUTHORITY} off those machines: its key can certify any node.")


def _show(results: list[api.Result], as_json: bool) -> None:
    with output_for(len(results), as_json) as output:
        for result in results:
            output.add(result)
    raise typer.Exit(output.exit_status)
