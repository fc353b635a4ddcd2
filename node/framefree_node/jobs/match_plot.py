"""Draws the coincidence peaks that `match` has found."""

from collections.abc import Mapping
from pathlib import Path

from framefree_shared.files import file_errors
from framefree_shared.timing.clicks import Times

_BINS_A_WINDOW, _MOST_BINS = 12, 600


def draw_peaks(
    path: Path, late_ps: Times, reach_ps: int, window_ps: int, peaks: Mapping[int, int]
) -> None:
    """Draw the histogram of the time differences, with the window and each peak's coincidences."""
    from matplotlib.figure import Figure  # slow to import

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes, window_ns, reach_ns = figure.subplots(), window_ps / 1000, reach_ps / 1000
    label = f"window, {window_ns:.3g} ns"
    axes.axvspan(-window_ns / 2, window_ns / 2, color="#E69F00", alpha=0.2, label=label)
    bins = min(2 * _BINS_A_WINDOW * reach_ps // window_ps, _MOST_BINS)
    axes.hist(late_ps / 1000, bins, range=(-reach_ns, reach_ns), log=True, color="#0072B2")
    axes.set(
        xlabel="B after A, with clocks and delays taken out (ns)", ylabel="pairs of clicks a bin"
    )
    found = f"{len(peaks)} peaks and their" if len(peaks) > 1 else f"{peaks[0]:,}"
    axes.set_title(f"{found} coincidences (drawn from the first clicks)")
    if len(peaks) > 1:
        above = axes.secondary_xaxis("top")
        above.set_xticks([ps / 1000 for ps in peaks], [f"{n:,}" for n in peaks.values()])
        axes.set_ylim(top=3 * axes.get_ylim()[1])  # room for the legend
    axes.legend(frameon=False)
    with file_errors(path, "write"):
        figure.savefig(path, dpi=110)
