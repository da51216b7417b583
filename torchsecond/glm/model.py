"""A generalised linear model as a function of its parameters."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.basis import Basis
from torchsecond.glm.inputs import Observations
from torchsecond.linalg.compensated import accurate_product
from torchsecond.linalg.symmetric import cholesky_solve, mended_cholesky, plus_diagonal
from torchsecond.losses.annotation import annotate
from torchsecond.losses.families import Likelihood


class _Anchor(NamedTuple):
    theta: Tensor
    eta: Tensor
    slopes: Tensor
    """Of the loss in η."""
    gradient: Tensor


@dataclass
class Model:
    """The summed, weighted loss plus the ridge penalty. Every row has a positive weight."""

    basis: Basis
    data: Observations
    likelihood: Likelihood
    l2: float

    def __post_init__(self) -> None:
        self.design = self.basis.working
        self._anchor: _Anchor | None = None
        self._latest: tuple[Tensor, Tensor] | None = None

    def per_parameter(self, strength: float, power: int) -> Tensor:
        """A penalty on the coefficients' `power`, in the units of θ. The intercept goes free."""
        return torch.nn.functional.pad(strength / self.design.scale**power, (0, self.design.intercept))

    @cached_property
    def ridge(self) -> Tensor:
        return self.per_parameter(self.l2, 2)

    def loss(self, theta: Tensor) -> Tensor:
        loss: Tensor | float = (self.ridge * theta.square()).sum() / 2 if self.l2 else 0.0
        if (anchor := self._anchor) is None:
            eta = self.design.times(theta) + self.data.offset
        else:
            move = self.design.rough_times(theta - anchor.theta)
            # With the linear part exact, float32's error is of second order in the distance from the anchor.
            eta, loss = anchor.eta + move, loss + anchor.gradient @ (theta - anchor.theta) - anchor.slopes @ move
        self._latest = theta.detach().clone(), eta.detach()
        losses = annotate(self.likelihood.loss(eta, self.data.y), eta, self.likelihood.information)
        return (losses * self.data.weights).sum() + loss

    def anchor_at(self, theta: Tensor | None) -> None:
        """From now on evaluate roughly, in a way that is exact at θ. None goes back to exact evaluation."""
        if self._anchor is not None:
            self._anchor = self._latest = None
        if theta is not None:
            eta = self.predictor(theta)
            slopes = self.data.weights * self._slopes(eta.detach().requires_grad_()).detach()
            self._anchor = _Anchor(theta, eta, slopes, self.design.transposed(slopes))

    @torch.enable_grad()
    def _slopes(self, eta: Tensor) -> Tensor:
        return torch.autograd.grad(self.likelihood.loss(eta, self.data.y).sum(), eta, create_graph=True)[0]

    def predictor(self, theta: Tensor) -> Tensor:
        """η, which costs nothing where the loss was last evaluated."""
        if self._latest is None or not torch.equal(self._latest[0], theta):
            self._latest = theta.clone(), self.design.times(theta) + self.data.offset
        return self._latest[1]

    def expected_curvature(self, eta: Tensor) -> Tensor:
        return self.data.weights * self.likelihood.information(eta)

    @torch.enable_grad()
    def observed_curvature(self, eta: Tensor) -> Tensor:
        eta = eta.detach().requires_grad_()
        return self.data.weights * torch.autograd.grad(self._slopes(eta).sum(), eta)[0]

    def pearson(self, eta: Tensor) -> float:
        """Pearson's χ²."""
        mu = self.likelihood.link.inverse(eta)
        return float(
            self.data.weights @ ((self.data.y - mu).square() / self.likelihood.family.variance(mu)).nan_to_num(0)
        )

    def deviance(self, eta: Tensor) -> float:
        y, weights, _ = self.data
        return 2 * float(weights @ (self.likelihood.loss(eta, y) - self.likelihood.family.loss(y, y)))

    def covariance_root(self, eta: Tensor) -> Tensor | None:
        """C such that CᵀC is the inverse information: a column per coefficient, then the intercept's."""
        matrix = plus_diagonal(self.design.gram(self.expected_curvature(eta)), self.ridge)
        if (factor := mended_cholesky(matrix)) is None or not len(factor):
            return None
        root = torch.linalg.solve_triangular(factor, torch.ones_like(self.ridge).diag(), upper=False)
        return torch.column_stack(self.basis.coefficients(root))

    def coefficients(self, theta: Tensor, polish: bool) -> tuple[Tensor, Tensor]:
        """Those of X, and the intercept. Polishing gives a small least-squares fit every digit that it has."""
        (slopes, intercept), design = self.basis.coefficients(theta), self.basis.original
        plain = self.likelihood.names == ("gaussian", "identity") and not (self.l2 or design.is_sparse)
        if not (polish and plain and design.is_small) or (root := self.covariance_root(self.predictor(theta))) is None:
            return slopes, intercept
        y, weights, offset = self.data
        columns, both = torch.column_stack([design.matrix, torch.ones_like(y)]), torch.cat([slopes, intercept[None]])
        residuals = accurate_product(torch.column_stack([columns, y - offset]), torch.cat([-both, y.new_ones(1)]))
        both = both + ((root @ accurate_product(columns.mT, weights * residuals)) @ root).nan_to_num(0, 0, 0)
        return both[:-1], both[-1]

    def start(self) -> Tensor:
        """The model that predicts the mean response, or the nearest thing with a finite loss."""
        y, weights, offset = self.data
        link, mean = self.likelihood.link.link, weights @ y / weights.sum()
        level = link(mean)
        if not level.isfinite():  # All responses sit at one end of the family's range.
            level = link(mean.new_tensor(0.5))
        zeros = torch.zeros_like(self.basis.original.scale)
        shifts = (weights @ offset / weights.sum(), offset.min(), offset.max())
        for shift in shifts:
            if self._is_finite(theta := self.basis.parameters(zeros, level - shift)):
                return theta
        if (factor := mended_cholesky(self.design.gram(weights))) is not None:
            for shift in shifts:
                if self._is_finite(theta := cholesky_solve(factor, self.design.transposed(weights * (level - shift)))):
                    return theta
        raise ValueError(
            f"No starting point was found at which the {self.likelihood.link.name} link keeps every mean in the "
            f"{self.likelihood.family.name} family's range. Pass start=, add an intercept, or use another link."
        )

    def _is_finite(self, theta: Tensor) -> bool:
        eta = self.predictor(theta)
        return math.isfinite(self.likelihood.loss(eta, self.data.y).sum() + self.likelihood.information(eta).sum())
