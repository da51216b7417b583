"""Lets a fit settle on a kink, such as that of a broken line whose knee is at a data point.

Across a kink the gradient jumps, which G = JᵀJ does not show. Steps then cross it and fail, and the
damping that stops them also stops all progress along the kink. So each fit keeps a matrix S of the
curvature that it has measured beyond G, and steps by G + S. After a trial with the move s, the part
of the gradient's change that G does not predict is

    d = g(x + s) − g(x) − Gs,

and S gains ddᵀ/(dᵀs) if the trial was short and yet poor. On a kink d is normal to
it. So S grows in that direction alone, the steps across shrink geometrically, and the steps along
the kink stay Gauss-Newton's. S fades as the fit moves, so that it holds only what is still true.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curves.damped import Quadratic
from torchsecond.search.step import MIN_GAIN_RATIO

# The share of S that is kept at each accepted step.
_MEMORY = 0.7
# Only a move of at most this many standard errors teaches. A longer one fails because the curve
# is not linear, for which damping is the cure.
_LONGEST_MOVE = 3.0
# Only a trial with a gain ratio below this teaches.
_POOR_GAIN_RATIO = 0.75
# A trial is explained by curvature if the slope along it rose by this share of the first slope.
_LEAST_RISE = 0.05
# A fit is on a kink if S is this many times G along its step. No smooth loss comes near that.
_KINK_TO_MODEL_RATIO = 10
# There it has settled once a step promises this share of the errors' variance. Each digit costs
# several trials, and this many place the fit far within its standard errors.
_SETTLED_DECREASE = 1e-7


class Lesson(NamedTuple):
    curvature: Tensor
    """(fits, P, P): the new S."""
    explains_trial: Tensor
    """(fits,): whether S has grown enough to shorten the next step without more damping."""


def learn_from_trial(
    curvature: Tensor,
    here: Quadratic,
    trial: Quadratic,
    gain_ratio: Tensor,
    squared_length: Tensor,
    points: int,
) -> Lesson:
    """Update S, with which the trial was proposed from `here`.

    Args:
        squared_length: of the move, in the damping's scale. That ignores how the parameters are
            correlated, and so counts a move along a valley as long.
    """
    move = trial.params - here.params
    change_by_model = here.times(move)
    curvature = torch.where(
        gain_ratio[:, None, None] > MIN_GAIN_RATIO, _MEMORY * curvature, curvature
    )
    surprise = trial.gradient - here.gradient - change_by_model
    rise = torch.linalg.vecdot(surprise, move)

    variance = 2 * here.loss / points
    is_short = squared_length <= _LONGEST_MOVE**2 * variance
    descent = -torch.linalg.vecdot(here.gradient, move)
    teaches = is_short & (gain_ratio < _POOR_GAIN_RATIO) & (rise > _LEAST_RISE * descent.abs())
    # A loss that rose by more than its slopes account for has a jump, or a penalty, and no kink.
    final_slope = torch.linalg.vecdot(trial.gradient, move)
    teaches &= trial.loss - here.loss <= 2 * final_slope.abs() + here.noise
    factor = torch.where(teaches[:, None], surprise * rise.rsqrt()[:, None], 0).nan_to_num_(0, 0, 0)
    return Lesson(curvature + factor[:, None] * factor[..., None], teaches)


def has_settled(
    curvature: Tensor, here: Quadratic, move: Tensor, decrease: Tensor, points: int
) -> Tensor:
    """Whether the fit is on a kink, and its next move, which promises `decrease`, is negligible."""
    by_kinks = torch.linalg.vecdot(torch.linalg.vecdot(curvature, move[:, None]), move)
    by_model = torch.linalg.vecdot(here.times(move), move)
    negligible = here.noise + _SETTLED_DECREASE * 2 * here.loss / points
    return (by_kinks > _KINK_TO_MODEL_RATIO * by_model) & (decrease <= negligible)
