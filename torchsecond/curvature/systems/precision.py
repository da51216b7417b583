"""Tests of rounding and of range that several systems share."""

import torch
from torch import Tensor

from torchsecond.linalg.rounding import EQUAL_WEIGHTS_ROUNDINGS

_FLOAT32 = torch.finfo(torch.float32)
# The sizes that describe a system must stay inside float32's range by this factor at each end, so
# that the smaller and larger numbers within a factorisation neither underflow nor overflow.
_RANGE_MARGIN = _FLOAT32.eps**2
SMALLEST_FOR_FLOAT32 = _FLOAT32.tiny / _RANGE_MARGIN
LARGEST_FOR_FLOAT32 = _FLOAT32.max * _RANGE_MARGIN


def equal_to_rounding(weights: Tensor, others: Tensor) -> bool:
    """Whether two vectors differ by no more than a few operations' rounding in each entry."""
    tolerance = EQUAL_WEIGHTS_ROUNDINGS * torch.finfo(weights.dtype).eps
    return torch.allclose(weights, others, rtol=tolerance, atol=0)


def suits_float32(damping: float, trace: float, min_share: float) -> bool:
    """Whether λ exceeds `min_share` of JᵀJ's trace, and both lie well within float32's range."""
    is_in_range = damping > SMALLEST_FOR_FLOAT32 and trace < LARGEST_FOR_FLOAT32
    return is_in_range and damping > min_share * trace
