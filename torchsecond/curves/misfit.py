"""How badly a curve fits its data: each fit's loss, and its quadratic model in the parameters."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.implicit import Derivatives, autograd_derivatives
from torchsecond.curves.inputs import Curves
from torchsecond.curves.model import Model


class Robust(NamedTuple):
    """ρ(q) of a squared residual q, with ρ′, and the curvature ρ′ + 2qρ″ in the residual."""

    rho: Callable[[Tensor], Tensor]
    weight: Callable[[Tensor], Tensor]
    curvature: Callable[[Tensor], Tensor]


ROBUST = {
    "soft_l1": Robust(lambda q: 2 * q / ((1 + q).sqrt() + 1), lambda q: (1 + q).rsqrt(), lambda q: (1 + q) ** -1.5),
    "huber": Robust(
        lambda q: torch.where(q <= 1, q, 2 * q.clamp_min(1).sqrt() - 1),
        lambda q: q.clamp_min(1).rsqrt(),
        lambda q: (q <= 1).to(q.dtype),
    ),
    "cauchy": Robust(torch.log1p, lambda q: 1 / (1 + q), lambda q: (1 - q) / (1 + q) ** 2),
    "arctan": Robust(torch.atan, lambda q: 1 / (1 + q * q), lambda q: (1 - 3 * q * q) / (1 + q * q) ** 2),
}
LOSSES = ("linear", *ROBUST, "poisson")


class Linearised(NamedTuple):
    """Near the parameters, each loss is about loss + slopeᵀ·Js + ‖root·Js‖²/2."""

    loss: Tensor
    jacobian: Tensor
    slope: Tensor
    root: Tensor | None
    noise: Tensor
    """The rounding in the loss."""

    @property
    def gradient(self) -> Tensor:
        return torch.linalg.vecdot(self.jacobian, self.slope[:, None])

    @property
    def whitened(self) -> Tensor:
        return self.jacobian if self.root is None else self.jacobian * self.root[:, None]


class Misfit(NamedTuple):
    """With `omits`, a point that is NaN anywhere in the data counts for nothing."""

    model: Model
    loss: str
    f_scale: float
    omits: bool

    def missing(self, curves: Curves) -> Tensor:
        missing = curves.y.isnan() if curves.sigma is None else curves.y.isnan() | curves.sigma.isnan()
        x = curves.x if curves.has_own_x else curves.x[None]
        if x.shape[-1] != missing.shape[-1]:
            return missing
        return missing | x.isnan().reshape(len(x), -1, x.shape[-1]).any(1)

    def _present(self, curves: Curves) -> tuple[Curves, Tensor | None]:
        """The data with harmless numbers in their gaps, and where those are."""
        if not self.omits:
            return curves, None
        gaps, x = self.missing(curves), curves.x
        x = torch.where(x.isnan(), x.detach().nan_to_num(-math.inf).amax(-1, keepdim=True), x) if x.ndim else x
        sigma = None if curves.sigma is None else curves.sigma.masked_fill(gaps, 1)
        return curves._replace(x=x, y=curves.y.masked_fill(gaps, 1), sigma=sigma), gaps

    def _losses(self, values: Tensor, curves: Curves) -> tuple[Tensor, Tensor]:
        """Each fit's loss, and its residuals."""
        residual = _whitened(values - curves.y, curves)
        if self.loss == "poisson":
            counted = curves.y > 0
            excess = torch.where(counted, residual / torch.where(counted, curves.y, 1), 0)
            deviance = torch.where((values >= 0) & (curves.y >= 0), residual - curves.y * excess.log1p(), math.inf)
            return deviance.sum(-1), residual
        if self.loss == "linear":
            return torch.linalg.vecdot(residual, residual) / 2, residual
        return ROBUST[self.loss].rho((residual / self.f_scale).square()).sum(-1) * (self.f_scale**2 / 2), residual

    def losses(self, curves: Curves, params: Tensor) -> Tensor:
        """Differentiable in everything."""
        curves, gaps = self._present(curves)
        values = self.model.values(curves.x, curves.has_own_x, params)
        return self._losses(values if gaps is None else torch.where(gaps, curves.y, values), curves)[0]

    def derivatives(self, curves: Curves, params: Tensor) -> Derivatives:
        return autograd_derivatives(lambda params: self.losses(curves, params), params)

    def linearised(self, curves: Curves, params: Tensor, caution: Tensor | float) -> Linearised:
        """A robust loss gets its own curvature, but no less than `caution` times that of reweighted least squares."""
        curves, gaps = self._present(curves)
        values, jacobian = self.model.linearised(curves.x, curves.has_own_x, params)
        if gaps is not None:
            values, jacobian = torch.where(gaps, curves.y, values), jacobian.masked_fill_(gaps[:, None], 0)
        (loss, slope), root, epsilon = self._losses(values, curves), None, torch.finfo(params.dtype).eps
        if self.loss == "poisson":
            # A mean of zero, as far out in a tail, has no information that the dtype could hold.
            mean = values.clamp_min(epsilon * values.amax(-1, keepdim=True))
            slope, root = torch.where(curves.y > 0, slope / values, 1), mean.rsqrt()
        elif self.loss != "linear":
            robust, square = ROBUST[self.loss], (slope / self.f_scale).square()
            weight = robust.weight(square)
            slope, root = weight * slope, torch.maximum(robust.curvature(square), caution * weight).sqrt()
        if curves.whitener is not None or curves.sigma is not None:
            jacobian, values = _whitened(jacobian.transpose(0, 1), curves).transpose(0, 1), _whitened(values, curves)
        noise = torch.add(loss.abs(), torch.linalg.vector_norm(slope * values, dim=-1), alpha=0.5).mul_(16 * epsilon)
        return Linearised(loss, jacobian, slope, root, noise)


def _whitened(values: Tensor, curves: Curves) -> Tensor:
    if curves.whitener is not None:
        return values @ curves.whitener.mT
    return values if curves.sigma is None else values / curves.sigma
