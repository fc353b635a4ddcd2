"""The appendix's figures, with `adaptive` beside the paper's curves."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from framefree_node.paper.studies import (
    ADAPTIVE,
    BARE,
    THRESHOLDS,
    TREE,
    WERNER_WEIGHTS,
    Samples,
    by_purity,
)
from framefree_shared.files import file_errors

# Label, then colour, marker and line: each alone tells the curves apart.
_CURVES = {
    BARE: ("the paper's rule, on exact values", "#777777", "s--"),
    TREE: ("tree, on counts", "#E69F00", "^-."),
    ADAPTIVE: ("adaptive, on counts", "#0072B2", "o-"),
}
_TERMS = "Random frames. On counts: 4000 pairs a setting, alpha 10⁻⁶."


def draw(samples: Samples, folder: Path) -> Iterator[Path]:
    """Save each figure in the folder as a PNG file, and yield its path."""
    for name, plot in (
        ("settings", _settings),
        ("purity", _purity),
        ("werner", _werner),
        ("threshold", _threshold),
        ("bloch", _bloch),
    ):
        figure = Figure(figsize=(9 if plot is _settings else 6.4, 3.9), layout="constrained")
        plot(figure, samples)
        with file_errors(folder, "write"):
            figure.savefig(folder / f"{name}.png", dpi=110)
        yield folder / f"{name}.png"


def _dress(axes: Axes, title: str, x_label: str, y_label: str = "detected") -> None:
    axes.set(title=title, xlabel=x_label, ylabel=y_label, ylim=(-0.03, 1.03))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)


def _settings(figure: Figure, samples: Samples) -> None:
    limits = np.arange(1, 10)
    titles = {"pure": "Haar-random pure states", "mixed": "Entangled Hilbert-Schmidt mixed states"}
    for axes, (study, title) in zip(figure.subplots(1, 2), titles.items(), strict=True):
        for column, (label, colour, style) in _CURVES.items():
            shares = (samples[study][:, column, np.newaxis] <= limits).mean(axis=0)
            axes.plot(limits, shares, style, color=colour, label=label)
        _dress(axes, title, "settings measured")
        axes.set_xticks(limits)
    axes.legend(loc="upper left", frameon=False)
    figure.supxlabel(f"{_TERMS} {len(samples['pure'])} states each.", fontsize=9)


def _purity(figure: Figure, samples: Samples) -> None:
    axes, bins = figure.subplots(), by_purity(samples)
    purities = [rows[:, 0].mean() for rows in bins]
    for column, (label, colour, style) in _CURVES.items():
        shares = [np.mean(rows[:, column] <= 9) for rows in bins]
        axes.plot(purities, shares, style, color=colour, label=label)
    _dress(axes, "Random entangled states, within nine settings", "purity, tr ρ²")
    axes.legend(loc="lower right", frameon=False)
    figure.supxlabel(_TERMS, fontsize=9)


def _werner(figure: Figure, samples: Samples) -> None:
    axes, rows = figure.subplots(), samples["werner"]
    for column, (label, colour, style) in _CURVES.items():
        shares = [np.mean(rows[rows[:, 0] == weight, column] <= 9) for weight in WERNER_WEIGHTS]
        axes.plot(WERNER_WEIGHTS, shares, style, color=colour, label=label)
    for weight, name in ((1 / 3, "entangled above ⅓"), (1 / math.sqrt(3), "sum above 1")):
        axes.axvline(weight, color="black", linewidth=0.7)
        axes.text(weight + 0.004, 0.9, name, rotation=90, ha="left", va="top", fontsize=9)
    _dress(axes, "Werner states, within nine settings", f"weight of the singlet\n{_TERMS}")
    figure.legend(loc="outside lower center", ncols=3, frameon=False, fontsize=9)


def _threshold(figure: Figure, samples: Samples) -> None:
    axes = figure.subplots()
    for limit, style in ((9, "o-"), (7, "s--"), (5, "^-."), (3, "v:")):
        shares = (samples["threshold"] <= limit).mean(axis=0)
        axes.plot(THRESHOLDS, shares, style, label=f"within {limit} steps")
    _dress(axes, "The paper's rule on Haar-random pure states", "the tree's threshold")
    figure.legend(loc="outside lower center", ncols=4, frameon=False, fontsize=9)


def _bloch(figure: Figure, samples: Samples) -> None:
    axes, levels = figure.subplots(), np.linspace(0, 0.999, 200)
    for column, (parties, style) in enumerate(((2, "-"), (3, "--"), (4, "-."))):
        shares = (samples["bloch"][:, column, np.newaxis] >= levels).mean(axis=0)
        axes.plot(levels, shares, style, label=f"{parties} qubits")
    axes.axhline(0.8, color="black", linewidth=0.7, label="the paper's 80%")
    title = "Measuring Haar-random pure states along their Bloch vectors"
    _dress(axes, title, "share of the largest correlation", "states that reach it")
    axes.legend(loc="lower left", frameon=False)
