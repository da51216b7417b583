"""In-place updates of dense quasi-Newton matrices.

B approximates the Hessian, and H its inverse. A *pair* is a step s and the change y of the gradient
over that step. An update makes the matrix meet the secant condition Bs = y, or Hy = s.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.linalg.vectors import binary_scale, largest, read

# a = bh − 1 is zero when Hy is parallel to s, and then all members of Broyden's family coincide.
# Below this value BFGS is taken, because the formulas for the others divide by a.
_MIN_MISALIGNMENT = 1e-10
# SR1 skips a pair if the cosine between s and y − Bs is below this power of epsilon, as the update
# would be huge and inaccurate. In float64 it is the 1e-8 of Nocedal and Wright (6.26).
_SR1_COSINE_EPSILON_POWER = 0.5


class _BroydenParameters(NamedTuple):
    phi: float
    """Selects the member of Broyden's family: 1 is BFGS, and 0 is DFP."""
    tau: float
    """H is divided by this before the update."""


_PLAIN_BFGS = _BroydenParameters(phi=1.0, tau=1.0)


def _self_scaling(scaling: str | None, b: float, h: float, size: int) -> _BroydenParameters:
    """The parameters of one update. The notation is that of Kiyani et al., arXiv 2501.16371.

    With a = bh − 1, which is never negative, and ρ⁺ = min(1, 1/b), "ssbfgs" takes φ = 1 and τ = ρ⁺.
    "ssbroyden" first chooses θ, which selects a member of the family as an update of B (0 is BFGS,
    and 1 is DFP):

        ρ⁻ = min(1, h·(1 − √(a/(1 + a))))
        θ = (1 − b)/b, clamped to [(ρ⁻ − 1)/a, 1/ρ⁻]
        σ = 1 + aθ
        φ = (1 − θ)/σ
        τ = min(ρ⁺·σ^(1/(1 − n)), σ) if θ ≤ 0, and ρ⁺·min(σ^(1/(1 − n)), 1/θ) otherwise

    σ is the factor by which θ changes the determinant of the new B. The lower limit on θ keeps σ at
    or above ρ⁻ > 0, and so keeps B positive definite. τ is at most 1, so H is never scaled down.

    Args:
        b: sᵀBs / sᵀy.
        h: yᵀHy / sᵀy.
        size: n, the number of variables.
    """
    if scaling is None or not b > 0:
        return _PLAIN_BFGS
    a = b * h - 1
    rho_plus = min(1.0, 1 / b)
    if scaling == "ssbfgs" or size == 1 or not _MIN_MISALIGNMENT < a < math.inf:
        return _BroydenParameters(phi=1.0, tau=rho_plus)

    # This is h·(1 − √(a/(1 + a))), written without the cancellation.
    rho_minus = min(1.0, h / (1 + a) / (1 + math.sqrt(a / (1 + a))))
    theta_minus = (rho_minus - 1) / a
    theta_plus = 1 / rho_minus
    theta = max(theta_minus, min(theta_plus, (1 - b) / b))
    sigma = max(1 + a * theta, rho_minus)  # Only rounding can take it below ρ⁻.
    phi = (1 - theta) / sigma
    sigma_root = sigma ** (1 / (1 - size))
    if theta <= 0:
        return _BroydenParameters(phi, tau=min(rho_plus * sigma_root, sigma))
    return _BroydenParameters(phi, tau=rho_plus * min(sigma_root, 1 / theta))


def broyden_update(
    inverse: Tensor, step: Tensor, change: Tensor, modelled: float, scaling: str | None
) -> None:
    """Update H with a pair, unless sᵀy or yᵀHy is not positive.

    With u = Hy/√(yᵀHy), w = s/√(sᵀy) and v = w·√(yᵀHy/sᵀy) − u, the self-scaled Broyden update is

        H ← (H − uuᵀ + φvvᵀ)/τ + wwᵀ.

    Args:
        inverse: H, as (n, n).
        step: s, as (n,).
        change: y, as (n,).
        modelled: sᵀBs. Only self-scaling uses it.
        scaling: None for BFGS, "ssbfgs" or "ssbroyden".
    """
    u = inverse @ change
    curvature, y_h_y = read(step @ change, change @ u)
    if not (0 < curvature < math.inf and 0 < y_h_y < math.inf):
        return
    phi, tau = _self_scaling(scaling, modelled / curvature, y_h_y / curvature, len(step))
    u /= math.sqrt(y_h_y)
    w = step / math.sqrt(curvature)
    v = w * math.sqrt(y_h_y / curvature) - u
    # One product of rank three passes over H once.
    right = torch.stack([u, v, w])
    left = torch.stack([u / -tau, v * (phi / tau), w])
    inverse.addmm_(left.mT, right, beta=1 / tau)


def symmetric_rank_one_update(matrix: Tensor, step: Tensor, change: Tensor) -> None:
    """B ← B + eeᵀ/eᵀs with e = y − Bs, unless the denominator is too small to trust."""
    error = change - matrix @ step
    unit = binary_scale(largest(error))  # Dividing by it keeps the squares from overflowing.
    error /= unit
    denominator, error_norm, step_norm = read(error @ step, error.norm(), step.norm())
    min_cosine = torch.finfo(step.dtype).eps ** _SR1_COSINE_EPSILON_POWER
    if abs(denominator) > min_cosine * error_norm * step_norm:
        matrix.addr_(error * (unit / denominator), error)


def mean_curvature(step: Tensor, change: Tensor) -> float:
    """sᵀy/sᵀs, the mean curvature along the step; 0 for a step of zero."""
    curvature, step_square = read(step @ change, step @ step)
    return curvature / step_square if step_square > 0 else 0.0
