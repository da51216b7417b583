"""Whether a fit's next step is still worth a trial."""

import torch
from torch import Tensor

from torchsecond.curves.damped import Quadratic, loss_from_rounding
from torchsecond.curves.options import Tolerances

# Lower bound on the estimated ratio of successive loss decreases.
_LEAST_DECREASE_RATIO = 1e-4


def is_far_above_rounding(here: Quadratic, decrease: Tensor) -> Tensor:
    """A quick sign that `is_negligible` need not be asked yet."""
    return decrease * _LEAST_DECREASE_RATIO > here.noise


def is_negligible(here: Quadratic, decrease: Tensor, last_decrease: Tensor, points: int) -> Tensor:
    """Whether the decrease after this one would be rounding, or they have stopped shrinking.

    Args:
        decrease: what the next step promises.
        last_decrease: what the last one promised, or NaN if that says nothing of their ratio.
    """
    ratio = (decrease / last_decrease).nan_to_num_(1).clamp_(_LEAST_DECREASE_RATIO, 1)
    rounding = loss_from_rounding(here.params, here.diagonal)
    rounding.add_(here.loss, alpha=torch.finfo(decrease.dtype).eps / points)
    has_stopped_shrinking = (decrease <= here.noise) & (decrease >= last_decrease)
    return (decrease * ratio <= rounding) | has_stopped_shrinking


def meets_tolerance(
    tolerances: Tolerances,
    here: Quadratic,
    move: Tensor,
    decrease: Tensor,
) -> Tensor:
    """Whether any that the user gave is met by the next step, which must be barely damped."""
    is_met = torch.zeros_like(decrease, dtype=torch.bool)
    if tolerances.ftol is not None:
        is_met |= decrease <= tolerances.ftol * here.loss
    if tolerances.xtol is not None:
        weights = here.diagonal.sqrt()
        move_length = torch.linalg.vector_norm(weights * move, dim=-1)
        params_length = torch.linalg.vector_norm(weights * here.params, dim=-1)
        is_met |= move_length <= tolerances.xtol * params_length
    if tolerances.gtol is not None:
        largest_gradient = tolerances.gtol * (2 * here.loss[:, None] * here.diagonal).sqrt()
        is_held = move == 0
        is_met |= (is_held | (here.gradient.abs() <= largest_gradient)).all(-1)
    return is_met
