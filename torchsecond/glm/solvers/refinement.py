"""One step of iterative refinement, which gives a small least-squares fit every digit it has.

Centring and scaling round the design. So the last step takes its residuals and its gradient from X
itself, in compensated arithmetic.
"""

import torch
from torch import Tensor

from torchsecond.glm.inference import model_covariance
from torchsecond.glm.model import Model
from torchsecond.linalg.compensated import accurate_product


def can_refine(model: Model) -> bool:
    design = model.basis.original
    return model.is_least_squares and design.is_small and not (model.l2 or design.is_sparse)


def refined(model: Model, eta: Tensor, slopes: Tensor, intercept: Tensor) -> tuple[Tensor, Tensor]:
    """Better values for the kept columns' coefficients `slopes` and for the scalar `intercept`.

    With X₁ = [X, 1] and r the residuals, it adds (X₁ᵀWX₁)⁻¹X₁ᵀWr. That inverse is the covariance
    at a dispersion of one.
    """
    inverse = model_covariance(model, eta, dispersion=1.0)
    if inverse is None:
        return slopes, intercept
    y, weights, offset = model.data
    columns = torch.column_stack([model.basis.original.matrix, torch.ones_like(y)])
    estimates = torch.cat([slopes, intercept[None]])
    residuals = accurate_product(
        torch.column_stack([columns, y - offset]),
        torch.cat([-estimates, y.new_ones(1)]),
    )
    downhill = accurate_product(columns.mT, weights * residuals)
    correction = (inverse.root @ downhill) @ inverse.root
    estimates = estimates + correction.nan_to_num(nan=0, posinf=0, neginf=0)
    return estimates[:-1], estimates[-1]
