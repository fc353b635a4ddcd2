"""A measured figure, and how it is judged against its target."""

from dataclasses import dataclass
from enum import StrEnum

from benchmarks.estimates import Estimate


class Judgement(StrEnum):
    """How a figure stands to its target."""

    MET = "met"
    WITHIN_CHANCE = "not met, but within chance"
    MISSED = "MISSED"
    TOO_FEW = "TOO FEW TRIALS to miss it"  # a fault of the benchmark, which fails the run too

    @property
    def fails(self):
        return self in (Judgement.MISSED, Judgement.TOO_FEW)


@dataclass(frozen=True)
class Figure:
    """A named number or estimate, with its format and at most one target."""

    name: str
    measured: float | Estimate
    form: str = ".3g"
    at_most: float | None = None
    at_least: float | None = None

    @property
    def value(self):
        return self.measured.value if isinstance(self.measured, Estimate) else self.measured

    def judgement(self, size):
        """Return how the figure stands to its target in a run of this size, if it has one."""
        if self.at_most is not None:
            target, side, is_met = self.at_most, "greater", self.value <= self.at_most
        elif self.at_least is not None:
            target, side, is_met = self.at_least, "less", self.value >= self.at_least
        else:
            return None
        if isinstance(self.measured, Estimate):
            if self.measured.least_p_value(target, side) > size.value:
                return Judgement.TOO_FEW
            if not is_met and self.measured.p_value(target, side) > size.value:
                return Judgement.WITHIN_CHANCE
        return Judgement.MET if is_met else Judgement.MISSED

    def line(self, size):
        """Return the figure's line of the report."""
        line = f"  {self.name:<72} {self.value:>8{self.form}}"
        if isinstance(self.measured, Estimate):
            line += f"   n = {self.measured.trials}"
        if judgement := self.judgement(size):
            sign, target = ("<=", self.at_most) if self.at_least is None else (">=", self.at_least)
            line += f"   target {sign} {target:{self.form}}: {judgement}"
        return line
