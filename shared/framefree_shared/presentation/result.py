"""The result that users get back, with the methods that show it."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Any

from framefree_shared.presentation import display, plots
from framefree_shared.presentation.fields import ResultFields

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, kw_only=True, repr=False)
class Result(ResultFields):
    """A verdict with all that it rests on. `docs/reference/results.md` defines each field."""

    def to_dict(self) -> dict[str, Any]:
        """Return the object that the commands print as JSON."""
        return asdict(self)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw each setting's correlation, and return the Matplotlib figure.

        Args:
            ax: The axes to draw in. By default it makes a new figure.

        Example:
            result.plot().savefig("correlations.pdf")
        """
        return plots.correlations_figure(self, ax)

    def plot_state(self) -> "Figure":
        """Draw the density matrix, if there is one, beside the correlations. Return the figure.

        Example:
            result.plot_state().savefig("state.pdf")
        """
        return plots.state_figure(self)

    def __repr__(self) -> str:
        warned = f", {display.counted(len(self.warnings), 'warning')}" if self.warnings else ""
        return f"<Result {display.headline(self)}{warned}>"

    def _repr_html_(self) -> str:
        return display.as_html(self)
