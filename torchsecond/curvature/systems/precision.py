"""Tests of rounding that the kernel system and the low-rank system share."""

import torch
from torch import Tensor

from torchsecond.linalg.rounding import EQUAL_WEIGHTS_ROUNDINGS

# λ and the trace must stay this far inside float32's range, so that the smaller and larger numbers
# within a factorisation neither underflow nor overflow.
_FLOAT32_RANGE_MARGIN_EPSILON_POWER = 2


def equal_to_rounding(weights: Tensor, others: Tensor) -> bool:
    """Whether two vectors differ by no more than a few operations' rounding in each entry."""
    tolerance = EQUAL_WEIGHTS_ROUNDINGS * torch.finfo(weights.dtype).eps
    return torch.allclose(weights, others, rtol=tolerance, atol=0)


def suits_float32(damping: float, trace: float, min_share: float) -> bool:
    """Whether λ exceeds `min_share` of JᵀJ's trace, and both lie well within float32's range."""
    limits = torch.finfo(torch.float32)
    margin = limits.eps**_FLOAT32_RANGE_MARGIN_EPSILON_POWER
    is_in_range = limits.tiny / margin < damping and trace < limits.max * margin
    return is_in_range and damping > min_share * trace
