"""How one run looks in a terminal. All text goes in as `Text`, so none is taken for markup."""

import math

from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from framefree.errors import printable
from framefree.evidence.result import Result, Step

_MOST_STEPS = 30
_HALF_WIDTH = 10
_GAUGE_WIDTH = 30


def progress_view(result: Result) -> RenderableType:
    return Group(_heading(result), _steps(result.steps), _gauges(result), Text("\nMeasuring..."))


def result_view(result: Result) -> RenderableType:
    parts: list[RenderableType] = [_heading(result)]
    if result.columns:
        parts.append(_columns(result.columns))
    if result.steps:
        parts.append(_steps(result.steps))
    parts += [_gauges(result), Text()]
    style = "bold green" if result.entangled else "bold yellow"
    parts += [Text(result.verdict.upper(), style=style), Text(result.reason)]
    if details := _details(result):
        parts.append(Text(details))
    return Group(*parts, *map(warning_line, result.warnings))


def warning_line(warning: str) -> Text:
    return Text.assemble(("Warning: ", "yellow"), printable(warning))


def _heading(result: Result) -> Text:
    facts = [f"{result.light.capitalize()} light"]
    facts += [f"strategy {result.strategy}"] if result.strategy else []
    facts += [f"criterion {result.criterion}", f"alpha {result.alpha:g}"]
    facts += [f"tolerance {result.tolerance_deg:g}°"]
    facts += [f"detector ratio {result.detector_ratio:g}"] if result.detector_ratio < 1 else []
    return Text(", ".join(facts), style="bold")


def _columns(columns: dict[str, str]) -> Text:
    lines = [
        f"  {printable(name, 40)}: {role}" for name, role in columns.items() if role != "ignored"
    ]
    if ignored := [printable(name, 40) for name, role in columns.items() if role == "ignored"]:
        lines.append(f"  {', '.join(ignored)}: ignored")
    return Text("\n".join(["Columns:", *lines]))


def _steps(steps: list[Step]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    table.add_column("#", justify="right")
    table.add_column("setting")
    table.add_column("pairs", justify="right", no_wrap=True)
    table.add_column("correlation", justify="right", no_wrap=True)
    table.add_column("-1" + "0".center(2 * _HALF_WIDTH - 3) + "+1", no_wrap=True)
    for number, step in enumerate(steps[:_MOST_STEPS], start=1):
        role = " filtered" if step.filtered else " calibration" if step.calibration else ""
        table.add_row(
            str(number),
            Text((step.label or _axes(step)) + role),
            f"{sum(step.counts.values()):,.0f}",
            f"{step.correlation:+.3f} ± {step.error:.3f}",
            _error_bar(step),
            style="dim" if role else "",
        )
    if len(steps) > _MOST_STEPS:
        table.caption = f"and {len(steps) - _MOST_STEPS} more settings: --json lists them all"
    return table


def _axes(step: Step) -> str:
    return "\n".join("({:+.2f} {:+.2f} {:+.2f})".format(*axis) for axis in step.axes)


def _error_bar(step: Step) -> Text:
    def cell(value: float) -> int:
        return round(_HALF_WIDTH * (1 + max(-1, min(1, value))))

    cells = [" "] * _HALF_WIDTH + ["|"] + [" "] * _HALF_WIDTH
    for index in range(
        cell(step.correlation - step.error), cell(step.correlation + step.error) + 1
    ):
        cells[index] = "-"
    cells[cell(step.correlation)] = "o"
    return Text("".join(cells), style="cyan")


def _gauges(result: Result) -> Table:
    threshold = -math.log10(result.alpha)
    grid = Table.grid(padding=(0, 2))
    if result.sum_of_squares is not None:
        total = result.sum_of_squares
        grid.add_row("sum of squares", _gauge(total), f"{total:.3f}, bound 1")
    evidence = f"10^{result.log10_evidence:.1f}, needs 10^{threshold:.3g}"
    grid.add_row("evidence", _gauge(result.log10_evidence / threshold), evidence)
    return grid


def _gauge(share_of_threshold: float) -> Text:
    """The mark a third of the way along is the threshold."""
    mark = _GAUGE_WIDTH // 3
    filled = max(0, min(_GAUGE_WIDTH, math.ceil(share_of_threshold * mark)))
    bar = "#" * filled + "." * (_GAUGE_WIDTH - filled)
    return Text(f"{bar[:mark]}|{bar[mark:]}", style="green" if share_of_threshold > 1 else "")


def _details(result: Result) -> str:
    details = []
    if result.entangled and result.sum_of_squares_low and result.max_tolerance_deg is not None:
        # Both are limits, so they are rounded down.
        low = math.floor(1000 * result.sum_of_squares_low) / 1000
        widest_deg = math.floor(100 * result.max_tolerance_deg) / 100
        details.append(
            f"The true sum is at least {low:.3f}; the verdict stands up to a tolerance of "
            f"{widest_deg:.2f}°."
        )
    if result.signed_by:
        details.append(f"Signed by {' and '.join(result.signed_by)}.")
    return "\n".join(details)
