"""How badly a curve fits its data: each fit's loss, and its quadratic model in the parameters."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curves.data import Curves
from torchsecond.curves.differences import Differences, differentiate
from torchsecond.curves.model import Model
from torchsecond.curves.xdata import select_x
from torchsecond.linalg.rounding import LOSS_NOISE_ROUNDINGS

# How many fits to give `check_jacobian`. A wrong derivative shows in nearly any.
CHECKED_FITS = 8
# Beyond twice the differences' uncertainty, a column of J may be off by ε to this power of its
# norm. It is loose because a false alarm repeats every fit with differences.
_JACOBIAN_ERROR_EPSILON_POWER = 0.25


class WrongJacobianError(Exception):
    """The model's own Jacobian is finite but wrong, so every fit must start again without it."""


class Robust(NamedTuple):
    """SciPy's robust losses, as functions of q = (residual / f_scale)²."""

    rho: Callable[[Tensor], Tensor]
    weight: Callable[[Tensor], Tensor]
    """ρ′."""
    curvature: Callable[[Tensor], Tensor]
    """ρ′ + 2qρ″, the second derivative of ρ/2 in the residual."""


ROBUST = {
    "soft_l1": Robust(
        rho=lambda q: 2 * q / ((1 + q).sqrt() + 1),
        weight=lambda q: (1 + q).rsqrt(),
        curvature=lambda q: (1 + q) ** -1.5,
    ),
    "huber": Robust(
        rho=lambda q: torch.where(q <= 1, q, 2 * q.clamp_min(1).sqrt() - 1),
        weight=lambda q: q.clamp_min(1).rsqrt(),
        curvature=lambda q: (q <= 1).to(q.dtype),
    ),
    "cauchy": Robust(
        rho=torch.log1p,
        weight=lambda q: 1 / (1 + q),
        curvature=lambda q: (1 - q) / (1 + q) ** 2,
    ),
    "arctan": Robust(
        rho=torch.atan,
        weight=lambda q: 1 / (1 + q * q),
        curvature=lambda q: (1 - 3 * q * q) / (1 + q * q) ** 2,
    ),
}
LOSSES = ("linear", *ROBUST, "poisson")


class Linearised(NamedTuple):
    """After a step v, each loss is about loss + slopeᵀ·Jv + ‖root·Jv‖²/2."""

    loss: Tensor
    """(fits,)."""
    noise: Tensor
    """(fits,): the rounding in the loss."""
    values: Tensor
    """(fits, M): the curve in units of the errors."""
    jacobian: Tensor
    """(fits, P, M): of those values."""
    slope: Tensor
    """(fits, M): the loss's derivative in those values. For squares it is the residuals."""
    root: Tensor | None
    """(fits, M): the square root of its second derivative. None stands for ones."""

    @property
    def gradient(self) -> Tensor:
        return torch.linalg.vecdot(self.jacobian, self.slope.unsqueeze(1))

    @property
    def weighted_jacobian(self) -> Tensor:
        return self.jacobian if self.root is None else self.jacobian * self.root[:, None]


class Misfit(NamedTuple):
    """A model with its loss. Throughout, `params` is (fits, P)."""

    model: Model
    loss: str
    f_scale: float
    by_differences: bool
    """Whether Jacobians come from differences, rather than from the model."""

    def losses(self, curves: Curves, params: Tensor) -> Tensor:
        """(fits,), differentiable in everything."""
        return self._losses(curves, self.residuals(curves, params))

    def residuals(self, curves: Curves, params: Tensor) -> Tensor:
        """(fits, M): the curve less the data, in units of the errors."""
        return curves.whitened(self.model.values(curves.x, params) - curves.y)

    def slopes(self, curves: Curves, params: Tensor) -> Tensor:
        """`Linearised.slope`, without the cost of a Jacobian."""
        values = self.model.values(curves.x, params)
        residuals = curves.whitened(values - curves.y)
        return self._slope_and_root(curves, values, residuals, 1.0)[0]

    def linearised(
        self,
        curves: Curves,
        params: Tensor,
        least_curvature: Tensor | float,
    ) -> Linearised:
        """The losses and their Gauss-Newton model at `params`.

        Args:
            least_curvature: a number or (fits, 1). A robust loss's curvature, which may be zero or
                negative, is raised to this share of ρ′. With 1 that is reweighted least squares.
        """
        if self.by_differences:
            values = self.model.values(curves.x, params)
            jacobian = self.differences(curves, params, values).slopes
        else:
            values, jacobian = self.model_jacobian(curves, params)
        residuals = curves.whitened(values - curves.y)
        loss = self._losses(curves, residuals)
        slope, root = self._slope_and_root(curves, values, residuals, least_curvature)
        # Rounding the curve's values changes the loss too, and matters most in a close fit.
        values = curves.whitened(values)
        sensitivity = torch.linalg.vector_norm(slope * values, dim=-1)
        noise = torch.add(loss, sensitivity, alpha=0.5)
        noise *= LOSS_NOISE_ROUNDINGS * torch.finfo(params.dtype).eps
        return Linearised(loss, noise, values, jacobian, slope, root)

    def model_jacobian(self, curves: Curves, params: Tensor) -> tuple[Tensor, Tensor]:
        """The values, and the model's own Jacobian of them in units of the errors."""
        values, jacobian = self.model.linearised(curves, params)
        if curves.gaps is not None or curves.sigma is not None or curves.whitener is not None:
            jacobian = curves.whitened(jacobian.transpose(0, 1)).transpose(0, 1)
        return values, jacobian

    def differences(self, curves: Curves, params: Tensor, values: Tensor) -> Differences:
        """The same Jacobian by differences, given the values at `params`."""
        # Without these, all fits are whitened alike, and their rows need not be selected.
        is_plain = curves.gaps is None and curves.sigma is None

        def evaluate(fits: Tensor, moved: Tensor) -> Tensor:
            moved_values = self.model.values(select_x(curves.x, curves.has_own_x, fits), moved)
            return (curves if is_plain else curves.rows(fits)).whitened(moved_values)

        return differentiate(evaluate, params, curves.whitened(values), curves.bounds)

    @torch.inference_mode()
    def check_jacobian(self, curves: Curves, params: Tensor) -> None:
        """Raise `WrongJacobianError` if differences contradict the model's own, at any fit."""
        values, jacobian = self.model_jacobian(curves, params)
        differences = self.differences(curves, params, values)
        errors = torch.linalg.vector_norm(jacobian - differences.slopes, dim=-1)
        norms = torch.linalg.vector_norm(differences.slopes, dim=-1)
        tolerance = torch.finfo(params.dtype).eps ** _JACOBIAN_ERROR_EPSILON_POWER
        allowed = 2 * differences.uncertainty + tolerance * norms
        if (errors > allowed).any():
            raise WrongJacobianError

    def _losses(self, curves: Curves, residuals: Tensor) -> Tensor:
        if self.loss == "linear":
            return torch.linalg.vecdot(residuals, residuals) * 0.5
        if self.loss == "poisson":
            return _half_deviances(_counts(curves), residuals).sum(-1)
        squares = (residuals / self.f_scale).square()
        return ROBUST[self.loss].rho(squares).sum(-1) * (self.f_scale**2 / 2)

    def _slope_and_root(
        self,
        curves: Curves,
        values: Tensor,
        residuals: Tensor,
        least_curvature: Tensor | float,
    ) -> tuple[Tensor, Tensor | None]:
        """`Linearised.slope` and `Linearised.root`. For counts the curvature is Fisher's, 1/μ."""
        if self.loss == "linear":
            return residuals, None
        if self.loss == "poisson":
            means = curves.whitened(values)  # Counts have no sigma, so this only zeroes the gaps.
            slope = torch.where(_counts(curves) > 0, residuals / means, 1)
            # A mean of zero, as far out in a tail, has more information than the dtype could hold.
            least_mean = torch.finfo(means.dtype).eps * means.amax(-1, keepdim=True)
            return slope, means.clamp_min(least_mean).rsqrt()
        robust = ROBUST[self.loss]
        squares = (residuals / self.f_scale).square()
        weights = robust.weight(squares)
        curvature = torch.maximum(robust.curvature(squares), least_curvature * weights)
        return weights * residuals, curvature.sqrt()


def _counts(curves: Curves) -> Tensor:
    return curves.y if curves.gaps is None else curves.y.masked_fill(curves.gaps, 0)


def _half_deviances(counts: Tensor, residuals: Tensor) -> Tensor:
    """μ − y − y·log(μ/y) for the mean μ and the count y, in a form that is exact near μ = y."""
    is_counted = counts > 0
    relative = torch.where(is_counted, residuals / torch.where(is_counted, counts, 1), 0)
    is_possible = (counts >= 0) & (residuals >= -counts)
    return torch.where(is_possible, residuals - counts * relative.log1p(), math.inf)
