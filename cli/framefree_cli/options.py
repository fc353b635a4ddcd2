"""The options that several commands share. None means the library's default."""

from collections.abc import Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit, Option

from framefree_node.options import seconds
from framefree_shared.models import checked
from framefree_shared.options import DeclaredClocks

Folder = Annotated[
    Path, Argument(metavar="FOLDER", help="This node's folder, which `framefree init` wrote.")
]

RecordFile = Annotated[Path, Argument(metavar="RECORD", help="A file that --record wrote.")]
Link = Annotated[
    str | None, Option(metavar="NAME", help="Which of several links: its name, or its follower's.")
]
HistoryFile = Annotated[
    Path | None,
    Option(metavar="FILE", help="Where the checks are kept. [default: FOLDER/history.sqlite]"),
]
Log = Annotated[str, Option(metavar="text|json", help="The form of the log on standard error.")]
Heartbeat = Annotated[
    Path | None,
    Option(metavar="FILE", help="Touch this file while all is well, for health checks."),
]

Strategy = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Which setting comes next: adaptive, tree, schmidt, survey, or an "
        "installed one. [default: adaptive]",
    ),
]
Criterion = Annotated[
    str | None,
    Option(
        metavar="witness|squares",
        help="How counts are judged. [default: witness, but squares for tree and schmidt]",
    ),
]
Minimize = Annotated[
    str | None, Option(metavar="settings|pairs", help="What adaptive saves. [default: settings]")
]
Strict = Annotated[bool, Option("--strict", help="Hold even if the source drifts or is hostile.")]
Alpha = Annotated[
    float | None, Option(metavar="P", help="Largest chance of a false 'entangled'. [default: 1e-6]")
]
Tolerance = Annotated[
    float | None,
    Option(
        metavar="DEG",
        help="Largest error of each party's axes, on the Bloch sphere. "
        "[default: 1 for tables, else what the benches declare]",
    ),
]
DetectorRatio = Annotated[
    float | None,
    Option(
        metavar="R",
        help="A party's weaker detector over its stronger. "
        "[default: unknown where the test allows it, else 1 or as benches declare]",
    ),
]
Pairs = Annotated[
    int | None, Option(metavar="N", help="Pairs a setting. [default: 4000, or fewer on a dim link]")
]
MaxSettings = Annotated[
    int | None, Option(metavar="N", help="Give up after N settings. [default: the strategy's end]")
]
Runs = Annotated[int | None, Option(metavar="N", help="Repeat the run. [default: 1]")]
Record = Annotated[Path | None, Option(metavar="FILE", help="Keep the signed transcript.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an existing file.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object a run, and nothing else.")]
Timeout = Annotated[
    float | None,
    Option(metavar="SECONDS", help="Give up on a silent peer. [default: from node.toml]"),
]

State = Annotated[
    str | None,
    Option(
        metavar="S",
        help="bell, werner:P, coloured:P, product, intercepted, drifting, troubled, haar, "
        "ghz:N, w:N, g or FILE.npy.",
    ),
]
Frames = Annotated[
    str | None,
    Option(metavar="random|aligned", help="The simulated benches' frames. [default: random]"),
]
Axes = Annotated[str | None, Option(metavar="LETTERS", help="The only axes on offer, such as zx.")]
AxisError = Annotated[
    float | None, Option(metavar="DEG", help="Tilt every simulated axis by this much. [default: 0]")
]
Scenario = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="Lifelike: lab, city, one-detector, passive, bright, wandering, FILE.toml.",
    ),
]
Mounts = Annotated[
    str | None, Option(metavar="elliptec|apt", help="Real drivers turn emulated mounts.")
]
Controller = Annotated[
    str | None,
    Option(
        metavar="DRIVER",
        help="Bob's driver moves an emulated controller: oz-epc, s-fifteen, mpc320 or plates.",
    ),
]
MaxPairs = Annotated[
    int | None, Option(metavar="N", help="The most pairs for one search. [default: 10000]")
]
Signs = Annotated[
    str | None, Option(metavar="++|+-|-+|--", help="The wanted signs of zz and xx. [default: any]")
]
Figures = Annotated[
    bool, Option("--figures", help="Also give the fidelity, concurrence and density matrix.")
]
Target = Annotated[
    str | None,
    Option(metavar="STATE", help="Also the fidelity with phi+, psi- or such, or 0.6,0,0,0.8j."),
]
Until = Annotated[
    str | None,
    Option(metavar="KEY=VALUE", help="Go on until fidelity=0.9, concurrence=0.8 or genuine."),
]
Window = Annotated[
    str | None,
    Option(
        metavar="TIME",
        help="The coincidence window's full width, as in 1ns. [default: measured]",
    ),
]
Offset = Annotated[
    str | None,
    Option(metavar="TIME", help="The follower's clock minus the leader's, as in 2ms. [default: 0]"),
]
OffsetWithin = Annotated[
    str | None,
    Option(metavar="TIME", help="How far --offset may be wrong. It helps to lock a dim link."),
]
DriftPpm = Annotated[
    float | None,
    Option(metavar="X", help="How much faster the follower's clock runs. [default: 0]"),
]
DriftWithinPpm = Annotated[
    float | None, Option(metavar="Y", help="How far --drift-ppm may be wrong. [default: 110]")
]
Seed = Annotated[int | None, Option(metavar="N", help="Makes simulated light and frames repeat.")]
Replay = Annotated[Path | None, Option(metavar="FILE", help="Deal out a count table's pairs.")]

Counts = Annotated[str | None, Option(metavar="COLUMN", help="The table's coincidence counts.")]
Time = Annotated[str | None, Option(metavar="COLUMN", help="The table's counting times, or none.")]
Sheet = Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")]
Outcomes = Annotated[
    str | None, Option(metavar="C1,C2,C3,C4", help="The columns that hold ++, +-, -+ and --.")
]
Angles = Annotated[
    str | None, Option(metavar="C1,C2", help="The columns of polariser angles, in degrees.")
]
Missing = Annotated[
    str | None, Option(metavar="zero", help="An outcome without a row never occurred.")
]
BitOrder = Annotated[
    str | None, Option(metavar="first|last", help="Where the first party's outcome stands.")
]
Totals = Annotated[str | None, Option(metavar="none", help="No count is a running total.")]


def declared_clocks(given: Mapping[str, Any]) -> DeclaredClocks:
    """Return what a command's four options declare of the clocks."""
    return checked(
        DeclaredClocks,
        offset_s=seconds(given["offset"], "--offset"),
        offset_within_s=seconds(given["offset_within"], "--offset-within"),
        drift_ppm=given["drift_ppm"],
        drift_within_ppm=given["drift_within_ppm"],
    )


def _show_version(asked: bool) -> None:
    if asked:
        print(f"framefree {version('framefree')}")
        raise Exit


Version = Annotated[
    bool,
    Option("--version", "-V", callback=_show_version, is_eager=True, help="Print the version."),
]
