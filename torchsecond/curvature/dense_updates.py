"""In-place updates of dense quasi-Newton matrices."""

import math

import torch
from torch import Tensor

from torchsecond.linalg.vectors import binary_scale, largest, read


def _self_scaling(scaling: str | None, b: float, h: float, size: int) -> tuple[float, float]:
    """φ and τ of the self-scaled Broyden family, in the notation of Kiyani et al., arXiv 2501.16371."""
    if scaling is None or not b > 0:
        return 1.0, 1.0
    a, rho_plus = b * h - 1, min(1.0, 1 / b)
    # With a ≈ 0 or in one dimension, all members of the family coincide.
    if scaling == "ssbfgs" or size == 1 or not 1e-10 < a < math.inf:
        return 1.0, rho_plus
    # h·(1 − √(a/(1 + a))), without the cancellation.
    rho_minus = min(1.0, h / (1 + a) / (1 + math.sqrt(a / (1 + a))))
    theta = max((rho_minus - 1) / a, min(1 / rho_minus, (1 - b) / b))
    sigma = max(1 + a * theta, rho_minus)
    root = sigma ** (1 / (1 - size))
    tau = min(rho_plus * root, sigma) if theta <= 0 else rho_plus * min(root, 1 / theta)
    return (1 - theta) / sigma, tau


def broyden_update(
    inverse: Tensor, step: Tensor, change: Tensor, modelled: float, scaling: str | None
) -> None:
    """Update the inverse Hessian with the pair (s, y), given sᵀBs. Skips a pair without positive curvature."""
    image = inverse @ change
    measured, weighted = read(step @ change, change @ image)
    if not (0 < measured < math.inf and 0 < weighted < math.inf):
        return
    phi, tau = _self_scaling(scaling, modelled / measured, weighted / measured, len(step))
    image /= math.sqrt(weighted)
    scaled_step = step / math.sqrt(measured)
    rows = torch.stack([image, scaled_step * math.sqrt(weighted / measured) - image, scaled_step])
    inverse.addmm_(
        torch.stack([rows[0] / -tau, rows[1] * (phi / tau), rows[2]]).mT, rows, beta=1 / tau
    )


def symmetric_rank_one_update(matrix: Tensor, step: Tensor, change: Tensor) -> None:
    """Update the Hessian with the pair (s, y), unless the denominator is too small to trust."""
    error = change - matrix @ step
    unit = binary_scale(largest(error))
    error /= unit
    denominator, error_norm, step_norm = read(error @ step, error.norm(), step.norm())
    # Nocedal and Wright (6.26), whose 1e-8 is the root of float64's epsilon.
    if abs(denominator) > math.sqrt(torch.finfo(step.dtype).eps) * error_norm * step_norm:
        matrix.addr_(error * (unit / denominator), error)


def mean_curvature(step: Tensor, change: Tensor) -> float:
    """sᵀy/sᵀs: the multiple of the identity from which a matrix starts."""
    curvature, square = read(step @ change, step @ step)
    return curvature / square if square > 0 else 0.0
