"""Products with the Hessian H from finite differences of the gradient g.

The central difference Hv ≈ (g(x + hv) − g(x − hv)) / 2h costs two closure calls.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.linalg.rounding import GRADIENT_DIFFERENCE_STEP_EPSILON_POWER
from torchsecond.linalg.vectors import largest
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# The size of a coordinate is |xᵢ| plus this share of min(1, the mean of |x|).
# Without that floor, one coordinate near zero would shorten the step until rounding prevails.
_SHARE_OF_MEAN_SIZE = 0.1
# The size of a coordinate that is exactly zero, and so gives no hint of its scale.
_SIZE_AT_ZERO = 0.1
# A step that leaves the loss's domain is divided by this factor, for so many attempts in all. After
# that it is about 3e-5 of its best length, and the difference would be mostly rounding.
_STEP_DIVISOR = 32
_MAX_ATTEMPTS = 4


class DifferenceQuotients(NamedTuple):
    """Two estimates of Hv, each (n,). Their disagreement indicates the truncation error."""

    central: Tensor
    forward: Tensor


class GradientDifferences:
    """Finite differences around one point.

    Attributes:
        sizes: (n,), the positive scale of each coordinate, to which the steps are relative.
    """

    def __init__(self, objective: Objective, point: Point) -> None:
        self._objective = objective
        self._point = point
        magnitudes = point.x.abs()
        is_nonzero = magnitudes > 0
        floor = _SHARE_OF_MEAN_SIZE * magnitudes.mean().clamp_max(1)
        self.sizes = torch.where(is_nonzero, magnitudes + floor, _SIZE_AT_ZERO)

    def product(self, vector: Tensor) -> Tensor:
        """Hv, as (n,)."""
        return self.quotients(vector, self.step_along(vector)).central

    def step_along(self, vector: Tensor) -> float:
        """The h at which hv changes no coordinate by more than a small share of its size."""
        relative_step = self._objective.epsilon**GRADIENT_DIFFERENCE_STEP_EPSILON_POWER
        # For v = 0, any h serves.
        return relative_step / (largest(vector / self.sizes) or 1.0)

    def quotients(self, vector: Tensor, step: float) -> DifferenceQuotients:
        """The differences with h = `step`, or a shorter h if need be. NaN if none is finite."""
        point = self._point
        for _ in range(_MAX_ATTEMPTS):
            ahead = self._objective.evaluate(point.x + step * vector, record=False)
            behind = self._objective.evaluate(point.x - step * vector, record=False)
            if ahead.finite and behind.finite:
                return DifferenceQuotients(
                    central=(ahead.gradient - behind.gradient) / (2 * step),
                    forward=(ahead.gradient - point.gradient) / step,
                )
            step /= _STEP_DIVISOR
        unknown = torch.full_like(vector, math.nan)
        return DifferenceQuotients(central=unknown, forward=unknown)
