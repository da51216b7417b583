"""Positive diagonal scalings."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsecond.linalg.vectors import random_like
from torchsecond.objective.point import Point

_PROBES = 4
# The weight of the latest estimate in the running average.
_UPDATE_WEIGHT = 0.3


@dataclass
class DiagonalEstimate:
    """What `estimate_diagonal` carries from one iteration to the next."""

    draws: int = 0
    """How many probes have been drawn, and so the seed of the next."""
    diagonal: Tensor | None = None


def safe_diagonal(diagonal: Tensor, point: Point) -> Tensor:
    """|diagonal|, raised where dividing the gradient by it would move a coordinate absurdly far."""
    diagonal = diagonal.abs().nan_to_num(0, 0)
    unit_move = point.gradient.abs() / max(point.x_norm, 1)
    flat = diagonal <= torch.finfo(diagonal.dtype).eps * unit_move
    diagonal = torch.where(flat, unit_move, diagonal)
    return torch.where(diagonal > 0, diagonal, diagonal.max().clamp_min(point.grad_norm or 1))


def estimate_diagonal(
    product: Callable[[Tensor], Tensor], like: Tensor, state: DiagonalEstimate
) -> Tensor:
    """Hutchinson's estimate, averaged over recent iterations in `state`.

    The probes are scaled by the last estimate, so each entry's error is relative to that entry. No
    entry is reported below its own sampling error.
    """
    previous = state.diagonal
    scale = (
        torch.ones_like(like)
        if previous is None
        else torch.where(previous > 0, previous.max() / previous, 1).sqrt()
    )
    probes = [random_like(like, state.draws + index).sign() * scale for index in range(_PROBES)]
    samples = torch.stack([product(probe) / probe for probe in probes])
    mean = samples.mean(0)
    estimate = torch.maximum(mean.abs(), (samples - mean).abs().mean(0) / 2).nan_to_num(0, 0)
    state.draws += _PROBES
    state.diagonal = (
        estimate if previous is None else torch.lerp(previous, estimate, _UPDATE_WEIGHT)
    )
    return state.diagonal
