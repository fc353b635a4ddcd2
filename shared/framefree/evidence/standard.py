"""The standard of proof: alpha, and how far the devices are trusted."""

import math
from typing import Annotated, Literal

from pydantic import Field

from framefree.models import Model

Criterion = Literal["squares", "witness"]
Alpha = Annotated[float, Field(ge=1e-300, lt=1)]
ToleranceDeg = Annotated[float, Field(ge=0, le=90)]
DetectorRatio = Annotated[float, Field(ge=0.001, le=1)]

DEFAULT_ALPHA = 1e-6
REAL_DEVICE_TOLERANCE_DEG = 1.0
# What is left of a mismatch once it has been measured and cancelled, and where it cannot be.
BALANCED_DETECTOR_RATIO = 0.95
PASSIVE_DETECTOR_RATIO = 0.8


class Standard(Model):
    criterion: Criterion = "witness"
    alpha: Alpha = DEFAULT_ALPHA
    tolerance_deg: ToleranceDeg = REAL_DEVICE_TOLERANCE_DEG  # of each axis, on the Bloch sphere
    detector_ratio: DetectorRatio = 1.0  # each party's weaker detector over its stronger
    strict: bool = False  # whether the source may drift or be hostile

    @property
    def log_threshold(self) -> float:
        return -math.log(self.alpha)

    def spending(self, share: float) -> "Standard":
        """For one of several tests that have to share alpha."""
        return self.model_copy(update={"alpha": self.alpha * share})


# "delta" bounds the total variation between a setting's true and ideal outcome distributions.


def axis_delta(total_error_rad: float) -> float:
    """The delta from axis errors that add up to this angle over the parties."""
    return math.sin(min(total_error_rad, math.pi) / 2)


def detector_delta(ratio: float, parties: int) -> float:
    return parties * (1 - math.sqrt(ratio)) / (1 + math.sqrt(ratio))


def total_error_rad_for(delta: float) -> float:
    return 2 * math.asin(delta)


def detector_ratio_for(delta: float, parties: int) -> float:
    share = delta / parties
    return ((1 - share) / (1 + share)) ** 2
