"""How a result looks in a notebook: as a table, and as a figure."""

import io
import math
from html import escape
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from framefree_shared.evidence.result import Result, Step

_MOST_ROWS = 30
_MOST_NAMED_BARS = 27
_TESTED, _UNTESTED = "#0072B2", "#999999"


def headline(result: "Result") -> str:
    """Return the verdict and what it took, in one line."""
    settings = f"{result.settings} setting{'s' * (result.settings != 1)}"
    return (
        f"{result.verdict}: {settings}, {result.pairs:,.0f} pairs, evidence "
        f"10^{result.log10_evidence:.1f} (needs 10^{-math.log10(result.alpha):.3g})"
    )


def as_html(result: "Result") -> str:
    """Return the verdict, its reason and warnings, and a table of the steps."""
    rows = [_row(number, step) for number, step in enumerate(result.steps[:_MOST_ROWS], start=1)]
    if more := result.steps[_MOST_ROWS:]:
        rows.append(f'<tr><td colspan="4">and {len(more)} more in steps</td></tr>')
    head = "".join(f"<th>{name}</th>" for name in ("#", "setting", "pairs", "correlation"))
    return (
        f"<div><p><strong>{escape(headline(result))}</strong><br>{escape(result.reason)}</p>"
        f"<table><thead><tr>{head}</tr></thead><tbody>{''.join(rows)}</tbody></table>"
        f"<p>{result.light.capitalize()} light, criterion {result.criterion}, "
        f"tolerance {result.tolerance_deg:g}°.</p>"
        + "".join(f"<p><strong>Warning:</strong> {escape(text)}</p>" for text in result.warnings)
        + "</div>"
    )


def _row(number: int, step: "Step") -> str:
    correlation = "not known"
    if step.correlation is not None and step.error is not None:
        digits = max(3, -math.floor(math.log10(step.error)))
        correlation = f"{step.correlation:+.{digits}f} ± {step.error:.{digits}f}"
    cells = number, escape(step.name), f"{sum(step.counts.values()):,.0f}", correlation
    return f"<tr>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"


def draw(result: "Result", axes: "Axes | None") -> "Figure":
    """Draw each step's correlation as a bar, and return the figure."""
    steps = result.steps
    if axes is None:
        axes = _new_figure(height=1.7 + 0.3 * min(len(steps), _MOST_NAMED_BARS)).subplots()
    for color in (_TESTED, _UNTESTED):
        bars = [
            (number, step.correlation, step.error)
            for number, step in enumerate(steps, start=1)
            if step.correlation is not None
            and (step.calibration or step.filtered) == (color == _UNTESTED)
        ]
        if bars:
            numbers, values, errors = zip(*bars, strict=True)
            axes.barh(numbers, values, 0.6, xerr=errors, color=color)
    if len(steps) <= _MOST_NAMED_BARS:
        axes.set_yticks(range(1, len(steps) + 1), [s.name for s in steps], parse_math=False)
        for number, step in enumerate(steps, start=1):
            if step.correlation is None:
                axes.text(0.02, number, "not all outcomes counted", va="center", color=_UNTESTED)
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlim=(-1.05, 1.05), ylim=(len(steps) + 0.6, 0.4), ylabel="setting")
    axes.set_xlabel("correlation, with one standard deviation")
    axes.set_title(headline(result).capitalize(), fontsize="medium")
    return axes.figure.figure  # the whole, even if the axes are in a subfigure


def _new_figure(height: float) -> "Figure":
    from matplotlib import figure, pyplot  # slow to import

    class ShownOnce(figure.Figure):
        """A notebook would show a figure twice: as the cell's value, and as one left open."""

        def _ipython_display_(self) -> None:
            from IPython.display import publish_display_data

            self.savefig(image := io.BytesIO(), format="png")
            shown = {"image/png": image.getvalue(), "text/plain": repr(self)}
            publish_display_data(shown)  # type: ignore[no-untyped-call]
            pyplot.close(self)

    return pyplot.figure(figsize=(7.2, height), layout="constrained", FigureClass=ShownOnce)
