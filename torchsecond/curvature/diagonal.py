"""Estimates the diagonal of a curvature matrix, and makes a diagonal safe to divide by."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsecond.linalg.conjugate_gradient import Operator
from torchsecond.linalg.vectors import random_like
from torchsecond.objective.point import Point

# The random vectors for one estimate. Each costs a product, and the error falls as 1/√probes.
_PROBES = 4
# The weight of the latest estimate in the running average. A lower one averages more noise away,
# but follows a changing matrix more slowly.
_UPDATE_WEIGHT = 0.3


@dataclass
class DiagonalEstimate:
    """What `estimate_diagonal` carries from one iteration to the next."""

    draws: int = 0
    """How many probes have been drawn, and so the seed of the next."""
    diagonal: Tensor | None = None
    """The running average, as (n,)."""


def positive_diagonal(diagonal: Tensor, point: Point) -> Tensor:
    """A positive vector (n,) to divide the gradient by: |diagonal|, except where that is tiny.

    Let ℓ = max(‖x‖∞, 1). An entry that is not finite, or that would move its coordinate by more
    than ℓ/ε, is replaced by one that moves it by ℓ.
    """
    diagonal = diagonal.abs().nan_to_num(nan=0, posinf=0)
    replacement = point.gradient.abs() / max(point.x_norm, 1)
    is_negligible = diagonal <= torch.finfo(diagonal.dtype).eps * replacement
    diagonal = torch.where(is_negligible, replacement, diagonal)
    # Zeros remain only where the gradient is zero too, so any positive value serves there.
    return torch.where(diagonal > 0, diagonal, diagonal.max().clamp_min(point.grad_norm or 1))


def estimate_diagonal(product: Operator, like: Tensor, state: DiagonalEstimate) -> Tensor:
    """Hutchinson's estimate of |diag(A)|, averaged over recent iterations in `state`.

    For a probe z whose entries have random signs, (Az)ᵢ/zᵢ has the mean Aᵢᵢ. The probes are scaled
    by the last estimate, |zᵢ| ∝ 1/√Aᵢᵢ, so that each entry's error is relative to that entry.

    Args:
        product: v → Av.
        like: a vector with the shape, dtype and device of the result.
    """
    previous = state.diagonal
    if previous is None:
        scale = torch.ones_like(like)
    else:
        scale = torch.where(previous > 0, previous.max() / previous, 1).sqrt()
    probes = [random_like(like, state.draws + index).sign() * scale for index in range(_PROBES)]
    samples = torch.stack([product(probe) / probe for probe in probes])
    state.draws += _PROBES

    # A mean may be near zero by chance, so no entry is reported below its own sampling error.
    mean = samples.mean(0)
    magnitude = mean.abs()
    sampling_error = (samples - mean).abs().mean(0) / _PROBES**0.5
    estimate = torch.maximum(magnitude, sampling_error).nan_to_num(nan=0, posinf=0)
    if previous is not None:
        estimate = torch.lerp(previous, estimate, _UPDATE_WEIGHT)
    state.diagonal = estimate
    return estimate
