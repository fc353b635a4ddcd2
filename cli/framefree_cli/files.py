"""The commands that only read and write files: `analyze`, `verify` and `init`."""

import json as json_text
import shlex
from pathlib import Path
from typing import Annotated

import typer

import framefree_api as api
from framefree.evidence.standard import Standard
from framefree.files.columns import Choices
from framefree.files.config import BrokerConfig
from framefree.files.table import read_table
from framefree_api._analysis import judge_table
from framefree_api._network import write_simulated_network
from framefree_api._options import checked
from framefree_broker.folders import AUTHORITY, BROKER, SOURCE
from framefree_broker.ports import LOOPBACK
from framefree_cli import options as o
from framefree_cli.output import output_for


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
    scenario: o.Scenario = None,
    mounts: o.Mounts = None,
) -> None:
    """Write a folder for each node, with its keys, certificate and configuration."""
    broker = checked(BrokerConfig, host=host, port=port)
    parties = write_simulated_network(
        folder, broker, "bell" if state is None else state, scenario, mounts
    )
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
