"""Lets a fit settle on a kink, such as that of a broken line whose knee is at a data point.

Across a kink the gradient jumps, which G = JᵀJ does not show. Steps then cross it and fail, and the
damping that stops them also stops all progress along the kink. So each fit keeps a matrix S of the
curvature that it has measured beyond G, and steps by G + S. After a trial with the move s, the part
of the gradient's change that G does not predict is

    d = g(x + s) − g(x) − Gs,

and S gains ddᵀ/(dᵀs) if the trial was short and yet poor. On a kink d is normal to it. So S grows
in that direction alone, the steps across shrink geometrically, and the steps along the kink stay
Gauss-Newton's. S fades as the fit moves, so that it holds only what is still true.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curves.damped import Quadratic
from torchsecond.search.levenberg.rule import GOOD_GAIN_RATIO
from torchsecond.search.step import MIN_GAIN_RATIO

# The share of S that is kept at each accepted step.
_MEMORY = 0.7
# Only a move of at most this many standard errors updates S. A longer one fails because the curve
# is not linear, for which damping is the cure.
_LONGEST_MOVE = 3.0
# A trial is explained by curvature if the slope along it rose by this share of the first slope.
_LEAST_RISE = 0.05
# A fit is on a kink if S is this many times G along its step. No smooth loss comes near that.
_KINK_TO_MODEL_RATIO = 10
# There it has settled once a step promises this share of the errors' variance. Each digit costs
# several trials, and this many place the fit far within its standard errors.
_SETTLED_DECREASE = 1e-7


class KinkUpdate(NamedTuple):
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
) -> KinkUpdate:
    """Update S, with which the trial was proposed from `here`.

    Args:
        curvature: S, as (fits, P, P).
        squared_length: of the move, in the damping's scale. That ignores how the parameters are
            correlated, and so counts a move along a valley as long.
        points: M, the length of a curve.
    """
    move = trial.params - here.params
    change_by_model = here.times(move)
    is_accepted = gain_ratio[:, None, None] > MIN_GAIN_RATIO
    curvature = torch.where(is_accepted, _MEMORY * curvature, curvature)
    unpredicted = trial.gradient - here.gradient - change_by_model  # d
    rise = torch.linalg.vecdot(unpredicted, move)  # dᵀs

    variance = 2 * here.loss / points
    is_short = squared_length <= _LONGEST_MOVE**2 * variance
    descent = -torch.linalg.vecdot(here.gradient, move)
    shows_kink = is_short & (gain_ratio < GOOD_GAIN_RATIO) & (rise > _LEAST_RISE * descent.abs())
    # A loss that rose by more than its slopes account for has a jump, or a penalty, and no kink.
    final_slope = torch.linalg.vecdot(trial.gradient, move)
    shows_kink &= trial.loss - here.loss <= 2 * final_slope.abs() + here.noise
    factor = unpredicted * rise.rsqrt()[:, None]
    factor = torch.where(shows_kink[:, None], factor, 0).nan_to_num_(0, 0, 0)
    return KinkUpdate(curvature + factor[:, None] * factor[..., None], shows_kink)


def has_settled(
    curvature: Tensor, here: Quadratic, move: Tensor, decrease: Tensor, points: int
) -> Tensor:
    """Whether the fit is on a kink, and its next move, which promises `decrease`, is negligible."""
    by_kinks = torch.linalg.vecdot(torch.linalg.vecdot(curvature, move[:, None]), move)
    by_model = torch.linalg.vecdot(here.times(move), move)
    negligible = here.noise + _SETTLED_DECREASE * 2 * here.loss / points
    return (by_kinks > _KINK_TO_MODEL_RATIO * by_model) & (decrease <= negligible)
