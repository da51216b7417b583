"""Each fit's status and covariance. As for the optimizers, converged means that only rounding is left to gain."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curves.damped import loss_from_rounding
from torchsecond.curves.inputs import Curves
from torchsecond.curves.misfit import Misfit


class Endpoint(NamedTuple):
    params: Tensor
    iterations: Tensor


class Fits(NamedTuple):
    params: Tensor
    covariance: Tensor
    loss: Tensor
    iterations: Tensor
    status: Tensor
    """The codes of `batch/statuses.py`."""


def judged(misfit: Misfit, curves: Curves, solution: Endpoint, is_finished: Tensor, absolute_sigma: bool) -> Fits:
    params, epsilon = solution.params, torch.finfo(curves.y.dtype).eps
    model = misfit.linearised(curves, params, epsilon)  # With SciPy's least curvature for a robust loss.
    jacobian, gradient = model.whitened, model.gradient
    norms = torch.linalg.vector_norm(jacobian, dim=-1)
    is_valid = (model.loss + norms.sum(-1) + gradient.sum(-1)).isfinite()
    bounds = curves.bounds
    varies = torch.ones_like(params, dtype=torch.bool) if bounds is None else bounds.lower < bounds.upper
    root, is_singular = _inverse_root(jacobian, norms, varies)
    free = None if bounds is None else bounds.free(params, gradient)
    free_root, is_flat = (root, is_singular) if free is None else _inverse_root(jacobian, norms, free)
    # Where J is singular, each parameter is judged alone.
    alone = (gradient / norms).nan_to_num(0, 0, 0) * (1 if free is None else free)
    gain = torch.where(is_flat[:, None], alone, (gradient[:, None] @ free_root)[:, 0]).square().sum(-1) / 2
    is_minimum = gain <= model.noise + 4 * loss_from_rounding(params, norms.square())

    present = ~misfit.missing(curves) if misfit.omits else torch.ones_like(curves.y, dtype=torch.bool)
    freedom = (present if curves.sigma is None else present & (curves.sigma < math.inf)).sum(-1) - varies.sum(-1)
    is_known = absolute_sigma or misfit.loss == "poisson"
    variance = torch.ones_like(model.loss) if is_known else 2 * model.loss / freedom
    is_singular = is_singular | (freedom < (0 if is_known else 1))
    covariance = (root @ root.mT * variance[:, None, None]).masked_fill(is_singular[:, None, None], math.inf)
    is_valid &= present.any(-1)
    status = torch.where(is_minimum, is_singular.long(), torch.where(is_finished, 2, 3)).masked_fill(~is_valid, 4)
    blank = torch.zeros_like(model.loss).masked_fill(~is_valid, math.nan)
    return Fits(
        params + blank[:, None], covariance + blank[:, None, None], model.loss + blank, solution.iterations, status
    )


def _inverse_root(jacobian: Tensor, norms: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
    """W with WWᵀ = (JᵀJ)⁻¹ in the chosen parameters and zero in the rest, by QR; and whether J is singular."""
    units = torch.where(chosen & (norms > 0), 1 / norms, 0)
    stacked = torch.cat([(jacobian * units[..., None]).nan_to_num_(0, 0, 0), (~chosen).to(norms).diag_embed()], -1)
    triangle = torch.linalg.qr(stacked.mT, mode="r").R
    inverse = torch.linalg.solve_triangular(triangle, torch.ones_like(norms).diag_embed(), upper=True)
    is_singular = ~(inverse.norm(dim=(1, 2)) * (10 * norms.shape[1] * torch.finfo(norms.dtype).eps) < 1)
    return inverse * units[..., None], is_singular
