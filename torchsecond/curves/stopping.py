"""Whether a fit's next step is still worth a trial.

Near a minimum the decreases that successive steps promise shrink by a steady ratio, or faster. So
the last two predict the one after the next step. If that would be rounding, the next step is the
last, and it is taken without a trial. Decreases and results are (fits,).
"""

import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.curves.damped import DampedSystem, Quadratic, loss_from_rounding
from torchsecond.curves.history import least_damping
from torchsecond.curves.options import Tolerances

# The ratio of successive decreases is taken to be at least this, so that one sharp drop cannot end
# a fit whose decrease is still far above rounding.
_LEAST_DECREASE_RATIO = 1e-4


def is_far_above_rounding(here: Quadratic, decrease: Tensor) -> Tensor:
    """Whether the decrease after this one would exceed the loss's noise even at the least ratio."""
    return decrease * _LEAST_DECREASE_RATIO > here.noise


def is_negligible(here: Quadratic, decrease: Tensor, last_decrease: Tensor, points: int) -> Tensor:
    """Whether the decrease after this one would be rounding, or they have stopped shrinking.

    Args:
        decrease: what the next step promises.
        last_decrease: what the last one promised, or NaN if that says nothing of their ratio.
        points: M, the length of a curve.
    """
    ratio = (decrease / last_decrease).nan_to_num_(1).clamp_(_LEAST_DECREASE_RATIO, 1)
    rounding = loss_from_rounding(here.params, here.diagonal)
    # A step of one standard error is worth loss/M, so this adds the worth of √ε standard errors.
    rounding.add_(here.loss, alpha=torch.finfo(decrease.dtype).eps / points)
    has_stopped_shrinking = (decrease <= here.noise) & (decrease >= last_decrease)
    return (decrease * ratio <= rounding) | has_stopped_shrinking


def meets_tolerance(
    tolerances: Tolerances, here: Quadratic, bounds: Bounds | None, scale: Tensor
) -> Tensor:
    """Whether the undamped step from here meets any tolerance that the user gave.

    The damped step would not do: along a narrow valley it is short however far off the minimum is.
    `scale` is the damping's, as (fits, P).
    """
    damping = torch.full_like(here.loss, least_damping(here.loss))
    move = DampedSystem(here, bounds, scale, damping).target() - here.params
    decrease = here.predicted_decrease(move).abs()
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
        is_held = move == 0  # By a bound.
        is_met |= (is_held | (here.gradient.abs() <= largest_gradient)).all(-1)
    return is_met
