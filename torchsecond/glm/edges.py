"""Links that can take a mean out of its range, such as the log link for a risk. The optimum may lie on that edge."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.losses.families import Likelihood


class Edges(NamedTuple):
    """The range of the linear predictor."""

    low: float
    high: float

    @classmethod
    def of(cls, likelihood: Likelihood) -> "Edges | None":
        link, is_binomial = likelihood.names[1], likelihood.kin == "binomial"
        if link == "log" and is_binomial:
            return cls(-math.inf, 0)
        is_positive = link in ("identity", "inverse", "inverse_squared") and likelihood.has_positive_mean
        return cls(0, 1 if is_binomial and link != "inverse" else math.inf) if link == "sqrt" or is_positive else None

    def distances(self, eta: Tensor) -> Iterator[Tensor]:
        yield from [eta - self.low] * math.isfinite(self.low) + [self.high - eta] * math.isfinite(self.high)

    def are_touched(self, eta: Tensor) -> bool:
        return any(bool(gaps.min() <= 1e-7 * eta.abs().max()) for gaps in self.distances(eta))

    def barrier(self, eta: Tensor, strength: float) -> Tensor:
        """Infinite outside. Inside, zero or the logarithmic barrier."""
        terms = (
            torch.where(gaps >= 0, -strength * gaps.log() if strength else torch.zeros_like(gaps), math.inf)
            for gaps in self.distances(eta)
        )
        return sum(terms, torch.zeros_like(eta))

    def curvature(self, eta: Tensor, strength: float) -> Tensor:
        return sum((strength / gaps.square() for gaps in self.distances(eta)), torch.zeros_like(eta))
