"""A generalised linear model as a function of its parameters."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.basis import Basis
from torchsecond.glm.edges import Edges
from torchsecond.glm.inputs import Observations
from torchsecond.linalg.compensated import accurate_product
from torchsecond.linalg.symmetric import plus_diagonal, semidefinite_cholesky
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
    barrier: float = 0.0
    """The strength of a logarithmic barrier at the edges."""

    def __post_init__(self) -> None:
        self.design = self.basis.working
        self._anchor: _Anchor | None = None
        self._latest: tuple[Tensor, Tensor] | None = None

    @cached_property
    def edges(self) -> Edges | None:
        return Edges.of(self.likelihood)

    @property
    def is_least_squares(self) -> bool:
        return self.likelihood.names == ("gaussian", "identity")

    @property
    def has_natural_slopes(self) -> bool:
        """Whether the loss's slope in η is μ − y."""
        return self.likelihood.is_canonical and self.likelihood.kin in (
            "gaussian",
            "binomial",
            "poisson",
        )

    def _losses(self, eta: Tensor) -> Tensor:
        losses = self.likelihood.loss(eta, self.data.y)
        return losses if self.edges is None else losses + self.edges.barrier(eta, self.barrier)

    def _information(self, eta: Tensor) -> Tensor:
        information = self.likelihood.information(eta)
        return (
            information + self.edges.curvature(eta, self.barrier)
            if self.edges and self.barrier
            else information
        )

    def per_parameter(self, strength: float, power: int) -> Tensor:
        """A penalty on the coefficients' `power`, in the units of θ. The intercept goes free."""
        return torch.nn.functional.pad(
            strength / self.design.scale**power, (0, self.design.intercept)
        )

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
            eta, loss = (
                anchor.eta + move,
                loss + anchor.gradient @ (theta - anchor.theta) - anchor.slopes @ move,
            )
        self._latest = theta.detach().clone(), eta.detach()
        losses = annotate(self._losses(eta), eta, self._information)
        return (losses * self.data.weights).sum() + loss

    def anchor_at(self, theta: Tensor | None) -> None:
        """From now on evaluate roughly, in a way that is exact at θ. None goes back to exact evaluation."""
        if self._anchor is not None:
            self._anchor = self._latest = None
        if theta is not None:
            eta = self.predictor(theta)
            slopes = self.slopes(eta)
            self._anchor = _Anchor(theta, eta, slopes, self.design.transposed(slopes))

    @torch.enable_grad()
    def _slopes(self, eta: Tensor) -> Tensor:
        return torch.autograd.grad(self._losses(eta).sum(), eta, create_graph=True)[0]

    def slopes(self, eta: Tensor) -> Tensor:
        """Of each row's weighted loss, in η."""
        if self.has_natural_slopes:
            return self.data.weights * (self.likelihood.link.inverse(eta) - self.data.y)
        return self.data.weights * self._slopes(eta.detach().requires_grad_()).detach()

    def predictor(self, theta: Tensor) -> Tensor:
        """η, which costs nothing where the loss was last evaluated."""
        if self._latest is None or not torch.equal(self._latest[0], theta):
            self._latest = theta.clone(), self.design.times(theta) + self.data.offset
        return self._latest[1]

    def expected_curvature(self, eta: Tensor) -> Tensor:
        return self.data.weights * self._information(eta)

    @torch.enable_grad()
    def observed_curvature(self, eta: Tensor) -> Tensor:
        eta = eta.detach().requires_grad_()
        return self.data.weights * torch.autograd.grad(self._slopes(eta).sum(), eta)[0]

    def pearson(self, eta: Tensor) -> float:
        """Pearson's χ²."""
        mu = self.likelihood.link.inverse(eta)
        return float(
            self.data.weights
            @ ((self.data.y - mu).square() / self.likelihood.family.variance(mu)).nan_to_num(0)
        )

    def rough_dispersion(self, eta: Tensor) -> float:
        """What turns a squared length in the information's metric into squared standard errors."""
        return (
            self.pearson(eta) / len(eta)
            if self.likelihood.family.has_dispersion
            else float(self.data.weights.mean())
        )

    def unit_loss(self, eta: Tensor) -> float:
        """The same, for a row of unit weight."""
        return self.rough_dispersion(eta) / float(self.data.weights.mean())

    def _least_losses(self) -> Tensor:
        """Each row's loss at a perfect fit. On the edge of the range that is a limit, or NaN if there is none."""
        loss, y = self.likelihood.family.loss, self.data.y
        if (least := loss(y, y)).isfinite().all():
            return least
        near, nearer = (
            loss(torch.where(y == 0, low, y * (1 - high)), y)
            for low, high in ((y.new_tensor(1e-100), 1e-14), (y.new_tensor(1e-200), 1e-15))
        )
        return torch.where(
            least.isfinite(), least, torch.where((near - nearer).abs() < 1e-9, nearer, math.nan)
        )

    def deviances(self, eta: Tensor) -> Tensor:
        return (
            2 * self.data.weights * (self.likelihood.loss(eta, self.data.y) - self._least_losses())
        )

    def deviance(self, eta: Tensor) -> float:
        return float(self.deviances(eta).sum())

    def covariance_root(self, eta: Tensor) -> Tensor | None:
        """C such that CᵀC is the inverse information: a column per coefficient, then the intercept's."""
        matrix = plus_diagonal(self.design.gram(self.expected_curvature(eta)), self.ridge)
        if (factor := semidefinite_cholesky(matrix)) is None or not len(factor):
            return None
        root = torch.linalg.solve_triangular(
            factor, torch.ones_like(self.ridge).diag(), upper=False
        )
        return torch.column_stack(self.basis.coefficients(root))

    def coefficients(self, theta: Tensor, polish: bool) -> tuple[Tensor, Tensor]:
        """Those of X, and the intercept. Polishing gives a small least-squares fit every digit that it has."""
        (slopes, intercept), design = self.basis.coefficients(theta), self.basis.original
        plain = self.is_least_squares and not (self.l2 or design.is_sparse)
        if (
            not (polish and plain and design.is_small)
            or (root := self.covariance_root(self.predictor(theta))) is None
        ):
            return slopes, intercept
        y, weights, offset = self.data
        columns, both = (
            torch.column_stack([design.matrix, torch.ones_like(y)]),
            torch.cat([slopes, intercept[None]]),
        )
        residuals = accurate_product(
            torch.column_stack([columns, y - offset]), torch.cat([-both, y.new_ones(1)])
        )
        both = both + (
            (root @ accurate_product(columns.mT, weights * residuals)) @ root
        ).nan_to_num(0, 0, 0)
        return both[:-1], both[-1]
