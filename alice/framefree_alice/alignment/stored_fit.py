"""What has been learnt of a link's controller, in the form in which it is stored.

It is only a starting point. A search weighs it against the data sheet, on fresh counts.
"""

from contextlib import suppress
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field

from framefree_alice.alignment.controller_model import model_of
from framefree_alice.alignment.priors import Priors, first_priors
from framefree_shared.models import Model
from framefree_shared.protocol.controllers import DataSheet

_Values = list[Annotated[float, Field(ge=-1e3, le=1e3)]]


class ControllerMemory(Model):
    """The likeliest fit of one link, with its covariance matrix."""

    format: Literal[1] = 1
    sheet: DataSheet
    is_at_first: bool
    behind: list[_Values]
    before: list[_Values]
    means: _Values
    covariance: list[_Values]

    @classmethod
    def of(cls, sheet: DataSheet, learnt: Priors) -> Self:
        return cls(
            sheet=sheet,
            is_at_first=bool(learnt.is_at_first[0]),
            behind=learnt.behind[0].tolist(),
            before=learnt.before[0].tolist(),
            means=learnt.means[0].tolist(),
            covariance=learnt.covariances[0].tolist(),
        )

    def priors_for(self, sheet: DataSheet) -> Priors | None:
        """Return the fit as a prior, or None if it is of another controller or is damaged."""
        size = first_priors(model_of(sheet)).means.shape[1]
        with suppress(ValueError):  # which includes NumPy's LinAlgError
            fibres = np.reshape([self.behind, self.before], (2, 1, 3, 3))
            means, covariances = np.reshape(self.means, (1, size)), np.array([self.covariance])
            np.linalg.cholesky(covariances.reshape(size, size))
            are_rotations = np.allclose(fibres @ fibres.swapaxes(2, 3), np.eye(3), atol=1e-4)
            if sheet == self.sheet and are_rotations and covariances.shape == (1, size, size):
                flags = np.zeros((1, size), dtype=np.bool_), np.array([self.is_at_first])
                return Priors(fibres[0], fibres[1], means, covariances, *flags, np.zeros(1))
        return None
