"""A generalised linear model: each row's loss and curvature, from its linear predictor η."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.basis import Basis
from torchsecond.glm.design import Design
from torchsecond.glm.edges import Edges
from torchsecond.losses.annotation import annotate
from torchsecond.losses.likelihood import DirectForm, Likelihood, tracked

# A loss has a limit at the edge of its range if it differs by less than this between two means
# that are ever nearer to the edge.
_LIMIT_TOLERANCE = 1e-9
# Those two means: for a response of zero, and as shares of any other, such as a proportion of one.
_MEANS_NEAR_ZERO = (1e-100, 1e-200)
_SHARES_NEAR_ONE = (1 - 1e-14, 1 - 1e-15)


class Observations(NamedTuple):
    """Each of shape (rows,)."""

    y: Tensor
    weights: Tensor
    """All positive."""
    offset: Tensor


class RowTerms(NamedTuple):
    """Each row's loss and its derivatives in η, each of shape (rows,)."""

    losses: Tensor
    """Without the weights, which the other two include."""
    slopes: Tensor
    curvature: Tensor | None
    """The expected one, if it comes at no cost."""


@dataclass(frozen=True)
class Model:
    """The summed, weighted loss plus the ridge penalty."""

    basis: Basis
    data: Observations
    likelihood: Likelihood
    l2: float
    barrier: float = 0.0
    """The strength of a logarithmic barrier at the edges."""

    def __getstate__(self) -> dict[str, object]:
        """Without the cached members, some of which cannot be pickled."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def on(self, design: Design) -> "Model":
        """The same responses, without a penalty, on another design."""
        return Model(Basis.plain(design), self.data, self.likelihood, l2=0.0)

    @property
    def design(self) -> Design:
        return self.basis.working

    @cached_property
    def edges(self) -> Edges | None:
        return Edges.of(self.likelihood)

    @cached_property
    def _direct_form(self) -> DirectForm | None:
        """Looked up once, as a small fit would notice the cost at each evaluation."""
        return self.likelihood.direct_form

    @cached_property
    def is_least_squares(self) -> bool:
        return self.likelihood.is_least_squares

    @cached_property
    def mean_weight(self) -> float:
        return float(self.data.weights.sum()) / self.design.rows

    def mean_over_rows(self, values: Tensor) -> float:
        """The mean of one value for each row, under the rows' weights."""
        return float(self.data.weights @ values) / (self.mean_weight * self.design.rows)

    @cached_property
    def ridge(self) -> Tensor:
        """The ridge's curvature in each parameter. The intercept is not penalised."""
        return self._with_free_intercept(self.l2 / self.design.scale.square())

    def lasso_penalty(self, l1: float) -> Tensor:
        """The lasso's weight on the magnitude of each parameter."""
        return self._with_free_intercept(l1 / self.design.scale)

    def _with_free_intercept(self, penalties: Tensor) -> Tensor:
        return torch.nn.functional.pad(penalties, (0, 1)) if self.design.intercept else penalties

    def predictor(self, parameters: Tensor) -> Tensor:
        """η, (rows,)."""
        return self.design.times(parameters) + self.data.offset

    def is_blocked_by_edge(self, eta: Tensor) -> bool:
        """Whether η touches an edge, with no barrier to guide it."""
        return self.edges is not None and not self.barrier and self.edges.are_touched(eta)

    def loss(self, parameters: Tensor) -> Tensor:
        """For an optimizer's closure: differentiable, and annotated with the information."""
        eta = self.predictor(parameters)
        losses = annotate(self._losses(eta), eta, self._information)
        loss = (losses * self.data.weights).sum()
        if self.l2:
            loss = loss + (self.ridge * parameters.square()).sum() / 2
        return loss

    def _losses(self, eta: Tensor) -> Tensor:
        """Each row's loss, (rows,), with any barrier but without the row's weight."""
        y = self.data.y
        # Autograd cannot save the responses of a fit that was loaded in inference mode.
        losses = self.likelihood.loss(eta, y.clone() if y.is_inference() else y)
        if self.edges is None:
            return losses
        return losses + self.edges.barrier(eta, self.barrier)

    def _information(self, eta: Tensor) -> Tensor:
        """Each row's expected curvature, (rows,), with any barrier but without its weight."""
        information = (self._direct_form or self.likelihood).information(eta)
        if self.edges is None or not self.barrier:
            return information
        return information + self.edges.curvature(eta, self.barrier)

    def row_terms(self, eta: Tensor) -> RowTerms:
        """In closed form if the likelihood has one, and else by autograd.

        No link with edges has a closed form, so that branch needs no barrier.
        """
        direct = self._direct_form
        if direct is not None and direct.derivatives is not None:
            losses, slopes, information = direct.derivatives(eta, self.data.y)
            return RowTerms(losses, self._weighted(slopes), self._weighted(information))
        with tracked(eta) as eta:
            losses = self._losses(eta)
            (slopes,) = torch.autograd.grad(losses, eta, self.data.weights)
        return RowTerms(losses.detach(), slopes, curvature=None)

    def _weighted(self, values: Tensor) -> Tensor:
        return values if self._has_unit_weights else self.data.weights * values

    @cached_property
    def _has_unit_weights(self) -> bool:
        return torch.equal(self.data.weights, torch.ones_like(self.data.weights))

    def is_inside(self, eta: Tensor) -> bool:
        """Whether every mean is strictly inside its range, with a finite loss and curvature."""
        if self.edges is not None and not self.edges.contain(eta):
            return False
        direct = self._direct_form
        if direct is not None and direct.derivatives is not None:
            # In these forms, the curvature is finite wherever the loss is.
            return math.isfinite(self.row_terms(eta).losses.sum())
        losses = self.likelihood.loss(eta, self.data.y)
        return math.isfinite((losses + self.likelihood.information(eta)).sum())

    def expected_curvature(self, eta: Tensor) -> Tensor:
        """The mean over y of each row's second derivative in η, with its weight."""
        return self._weighted(self._information(eta))

    def observed_curvature(self, eta: Tensor) -> Tensor:
        """Each row's second derivative in η, with its weight."""
        with tracked(eta) as eta:
            (slopes,) = torch.autograd.grad(self._losses(eta).sum(), eta, create_graph=True)
            return torch.autograd.grad(slopes, eta, self.data.weights)[0]

    def information(self, curvature: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """ZᵀWZ + ridge, with the rows' curvature as W. `dtype` is that of the products."""
        matrix = self.design.gram(curvature, dtype)
        if self.l2:
            matrix.diagonal().add_(self.ridge)
        return matrix

    def pearson(self, eta: Tensor) -> float:
        """Pearson's χ²."""
        mu = self.likelihood.link.inverse(eta)
        squares = (self.data.y - mu).square() / self.likelihood.family.variance(mu)
        return float(self.data.weights @ squares.nan_to_num(0))

    def rough_dispersion(self, eta: Tensor) -> float:
        """The divisor that turns sᵀ(ZᵀWZ)s into the squared length of s in standard errors.

        Where the family fixes the dispersion it is the mean weight, so that scaling all weights
        does not change when a fit stops.
        """
        if self.likelihood.family.has_dispersion:
            return self.pearson(eta) / len(eta)
        return self.mean_weight

    def deviances(self, eta: Tensor) -> Tensor:
        """Each row's share of the deviance, for η of shape (..., rows)."""
        excess = self.likelihood.loss(eta, self.data.y) - self._saturated_losses()
        return 2 * self.data.weights * excess

    def deviance(self, eta: Tensor) -> float:
        return float(self.deviances(eta).sum())

    def _saturated_losses(self) -> Tensor:
        """Each row's loss at μ = y. On the edge of the range: its limit, or NaN without one."""
        loss = self.likelihood.family.loss
        y = self.data.y
        exact = loss(y, y)
        if exact.isfinite().all():
            return exact
        near, nearer = (
            loss(torch.where(y == 0, tiny_mean, y * share), y)
            for tiny_mean, share in zip(_MEANS_NEAR_ZERO, _SHARES_NEAR_ONE)
        )
        limit = torch.where((near - nearer).abs() < _LIMIT_TOLERANCE, nearer, math.nan)
        return torch.where(exact.isfinite(), exact, limit)
