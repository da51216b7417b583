"""Links that can take a mean out of its range, such as the log link for a risk.

The linear predictor then has *edges*, and the optimum may lie on one.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.losses.likelihood import Likelihood

# A row touches an edge if its distance is below this share of the largest linear predictor.
_TOUCHING_DISTANCE = 1e-7


class Edges(NamedTuple):
    """The range of the linear predictor."""

    low: float
    high: float

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Edges | None":
        """None if every linear predictor gives a valid mean."""
        link = likelihood.link_name
        is_binomial = likelihood.loss_name == "binomial"
        if is_binomial and link == "log":
            return cls(-math.inf, 0)
        if is_binomial and link in ("identity", "sqrt"):
            return cls(0, 1)
        keeps_sign = link in ("identity", "inverse", "inverse_squared")
        if link == "sqrt" or (keeps_sign and likelihood.has_positive_mean):
            return cls(0, math.inf)
        return None

    def _distances(self, eta: Tensor) -> list[Tensor]:
        """From each finite edge; negative outside."""
        distances = []
        if math.isfinite(self.low):
            distances.append(eta - self.low)
        if math.isfinite(self.high):
            distances.append(self.high - eta)
        return distances

    def contain(self, eta: Tensor) -> bool:
        """Whether every row is strictly inside."""
        return all(bool((gaps > 0).all()) for gaps in self._distances(eta))

    def are_touched(self, eta: Tensor) -> bool:
        limit = _TOUCHING_DISTANCE * eta.abs().max()
        return any(bool(gaps.min() <= limit) for gaps in self._distances(eta))

    def barrier(self, eta: Tensor, strength: float) -> Tensor:
        """For each row: infinite outside, and −strength·log(distance) inside."""
        total = torch.zeros_like(eta)
        for gaps in self._distances(eta):
            inside = -strength * gaps.log() if strength else torch.zeros_like(gaps)
            total = total + torch.where(gaps >= 0, inside, math.inf)
        return total

    def curvature(self, eta: Tensor, strength: float) -> Tensor:
        """The barrier's second derivative."""
        total = torch.zeros_like(eta)
        for gaps in self._distances(eta):
            total = total + strength / gaps.square()
        return total
