"""What a strategy asks for: one block of pairs at one setting."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from framefree_shared.errors import BadMessage, InputError, printable
from framefree_shared.evidence.counts import outcome_names
from framefree_shared.evidence.forecast import components_of
from framefree_shared.evidence.witness.certificate import packed
from framefree_shared.protocol.messages import MAX_LABEL_LENGTH
from framefree_shared.quantum.axes import AXES, Axis, Setting, unit

# A forecast of plain chances does not say how sure it is, so it is tried as worth this many pairs.
_CERTAINTIES = np.array([10.0, 100.0, 1000.0, 10_000.0, 100_000.0])


@dataclass(frozen=True, init=False)
class Measure:
    """A strategy's request for one block. The strategy yields it, and gets back its `Step`.

    Args:
        axes: A Bloch vector for each party, in that party's own frame, or a name such as "zx".
            Only a vector's direction matters.
        label: What results call the block; up to 40 characters.
        pairs: Count only about this many pairs. By default a block has the run's `pairs`.
        filtered: Put the second party's filter in the beam. Such a block is never tested.
        calibration: The block only helps to choose later ones, so `squares` leaves it out.
        forecast: For two parties, the expected chances of "++", "+-", "-+" and "--", as a mapping
            or in that order. A good forecast strengthens the evidence under `witness`. Bad ones
            cost at most a factor of two in all, and none can cause a false verdict.

    Example:
        >>> Measure(axes=((0, 0, 1), (1, 0, 0))) == Measure("zx")
        True
    """

    axes: Setting
    label: str
    pairs: int | None
    filtered: bool
    calibration: bool
    forecast: bytes  # a mixture of Dirichlet distributions, as the protocol carries it

    def __init__(
        self,
        axes: str | ArrayLike,
        *,
        label: str = "",
        pairs: int | None = None,
        filtered: bool = False,
        calibration: bool = False,
        forecast: Mapping[str, float] | Sequence[float] | bytes | None = None,
    ) -> None:
        if not isinstance(label, str) or label != printable(label, MAX_LABEL_LENGTH):
            raise _refusal("label", label, f"up to {MAX_LABEL_LENGTH} characters on one line")
        if pairs is not None and not (isinstance(pairs, Integral) and pairs > 0):
            raise _refusal("pairs", pairs, "a positive whole number")
        self.__dict__.update(
            axes=_setting(axes),
            label=label,
            pairs=None if pairs is None else int(pairs),
            filtered=bool(filtered),
            calibration=bool(calibration),
            forecast=b"" if forecast is None else _packed_forecast(forecast),
        )


def _setting(axes: Any) -> Setting:
    with suppress(ArithmeticError, KeyError, TypeError, ValueError):
        return tuple(AXES[axis] if isinstance(axis, str) else _direction(axis) for axis in axes)
    raise _refusal("axes", axes, 'a Bloch vector for each party, or a name such as "zx"')


def _direction(vector: Any) -> Axis:
    x, y, z = map(float, vector)
    if not math.isfinite(length := math.hypot(x, y, z)):
        raise ValueError("not finite")
    # Scaling again could change the last digit, and a second visit would then look like a new axis.
    return (x, y, z) if abs(length - 1) < 1e-12 else unit((x, y, z))


def _packed_forecast(forecast: Any) -> bytes:
    with suppress(BadMessage, KeyError, TypeError, ValueError):
        if isinstance(forecast, bytes):
            components_of(forecast)
            return forecast
        if isinstance(forecast, Mapping):
            forecast = [forecast[name] for name in outcome_names(2)]
        chances = np.array(forecast, dtype=np.float64).reshape(4)
        if chances.min() > -1e-9 and 0 < chances.sum() < math.inf:
            weights = np.outer(_CERTAINTIES, np.abs(chances) / chances.sum()) + 0.5
            return packed(np.c_[np.ones(len(weights)), weights])
    raise _refusal("forecast", forecast, 'the chances of "++", "+-", "-+" and "--"')


def _refusal(name: str, given: object, wanted: str) -> InputError:
    return InputError(f"Measure: {name} is {printable(repr(given), 80)}. Give {wanted}.")
