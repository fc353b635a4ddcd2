"""A result as a Matplotlib figure."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from framefree_shared.presentation.display import headline
from framefree_shared.presentation.fields import ResultFields
from framefree_shared.quantum.pauli import TRANSPOSE, coordinates_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED_BARS = 27
_TESTED, _UNTESTED = "#0072B2", "#999999"
_BASIS = ("HH", "HV", "VH", "VV")


def correlations_figure(result: ResultFields, axes: "Axes | None") -> "Figure":
    """Draw each step's correlation as a bar, and return the figure."""
    steps = result.steps
    if axes is None:
        axes = _new_figure(1.7 + 0.3 * min(len(steps), _MOST_NAMED_BARS)).subplots()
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


def state_figure(result: ResultFields) -> "Figure":
    """Draw the density matrix beside the correlations, at the width of a journal's page."""
    if (parts := result.density_matrix) is None:
        figure = correlations_figure(result, None)
        figure.axes[0].set_title("")
        return figure
    figure = _new_figure(2.75)
    real, imaginary, last = figure.subplots(1, 3, subplot_kw={"anchor": "N"})
    most = max(0.5, *(abs(v) for part in parts.values() for row in part for v in row))
    _draw_matrix(real, parts["real"], _BASIS, most, "(a) Re ρ")
    _draw_matrix(imaginary, parts["imag"], _BASIS, most, "(b) Im ρ")
    state = coordinates_of(np.array(parts["real"]) + 1j * np.array(parts["imag"]))
    state = state * TRANSPOSE if result.mirrored else state
    counted = (result.link or {}).get("correlations") or state.reshape(4, 4)[1:, 1:]
    _draw_matrix(last, counted, ("x", "y", "z"), 1, "(c) Correlations")
    last.set_xlabel("party 2", fontsize=8)
    last.set_ylabel("party 1", fontsize=8)
    return figure


def _draw_matrix(
    axes: "Axes", values: ArrayLike, names: Sequence[str], most: float, title: str
) -> None:
    matrix = np.array(values, dtype=np.float64)
    axes.pcolormesh(matrix, cmap="RdBu", vmin=-most, vmax=most, edgecolors="white", linewidth=1)
    for (row, column), value in np.ndenumerate(matrix):
        text = f"{value:z.3f}".replace("-", "−")
        color = "white" if abs(value) > 0.6 * most else "black"
        axes.text(
            column + 0.5, row + 0.5, text, ha="center", va="center", color=color, fontsize=7.5
        )
    places = np.arange(len(names)) + 0.5
    axes.set(xticks=places, yticks=places, xticklabels=names, yticklabels=names, aspect="equal")
    axes.invert_yaxis()
    axes.tick_params(length=0, labelsize=8)
    axes.spines[:].set_visible(False)
    axes.set_title(title, fontsize=9, loc="left")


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
