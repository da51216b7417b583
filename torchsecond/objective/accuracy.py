"""How large the rounding errors of an objective are. Every threshold derives from these numbers."""

import math

import torch

from torchsecond.linalg.rounding import DERIVATIVE_ERROR_ROUNDINGS, LOSS_NOISE_ROUNDINGS
from torchsecond.objective.ranks import Ranks
from torchsecond.objective.traits import ClosureTraits

# The relative noise in a loss is `LOSS_NOISE_ROUNDINGS` times ε, but at most this. In bfloat16,
# 16 ε would dismiss a decrease of an eighth as noise.
_MAX_RELATIVE_LOSS_NOISE = 0.01
# Below float64, a derivative is allowed a relative error of at least this. float32 products may be
# made in TF32, which has ten bits.
_TF32_DERIVATIVE_ERROR = 0.01

_DTYPES_BY_FALLING_PRECISION = (torch.float64, torch.float32, torch.float16, torch.bfloat16)


class Accuracy:
    """The part of `Objective` that knows its rounding errors."""

    def __init__(self, traits: ClosureTraits) -> None:
        self.traits = traits
        self.measured_noise = 0.0
        """The absolute error in the loss, if a convergence test has measured it."""

    @property
    def epsilon(self) -> float:
        """ε: the machine epsilon of the least precise dtype between the parameters and the loss."""
        return torch.finfo(self.traits.coarsest).eps

    @property
    def has_sixteen_bits(self) -> bool:
        """Whether that dtype is float16 or bfloat16, as it is under autocast."""
        return self.traits.coarsest.itemsize < 4

    @property
    def precision(self) -> float:
        """ε, but at most that of float32. The stopping rules use it.

        A point that is only as good as 16 bits allow has stalled, and has not converged.
        """
        return min(self.epsilon, torch.finfo(torch.float32).eps)

    def noise(self, loss: float) -> float:
        """The size below which a change in a loss of this size is rounding error."""
        relative_noise = min(LOSS_NOISE_ROUNDINGS * self.epsilon, _MAX_RELATIVE_LOSS_NOISE)
        return max(relative_noise * abs(loss), self.measured_noise)

    @property
    def agreement(self) -> float:
        """The relative difference that is allowed between two ways to compute one derivative."""
        if self.traits.coarsest is torch.float64:
            return math.sqrt(self.epsilon)
        error_of_each = max(DERIVATIVE_ERROR_ROUNDINGS * self.epsilon, _TF32_DERIVATIVE_ERROR)
        return 2 * error_of_each

    def _agree_on_precision(self, ranks: Ranks) -> None:
        """Take the least precise dtype of any rank, so that all use the same thresholds.

        They can differ under autocast, as a rank without data may run no 16-bit operation.
        """
        own_index = _DTYPES_BY_FALLING_PRECISION.index(self.traits.coarsest)
        self.traits.coarsest = _DTYPES_BY_FALLING_PRECISION[ranks.most(own_index)]
