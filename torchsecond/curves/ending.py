"""Decides which fits stop at their present point, leaving the user's tolerances aside.

A fit has *arrived* if its proposed step is the last one worth taking. Both of these must hold:

- The step promises a negligible decrease, by the rule of `stopping.py` or, on a kink, `kinks.py`.
- The damping is not the reason for that: the step is barely damped, or the last trial failed.

A fit is *stuck* if no step can succeed. Either way it is *finished*, and `verdict.py` then decides
whether it is at a minimum.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curves import stopping
from torchsecond.curves.all_fits import is_known_for_all
from torchsecond.curves.damped import Quadratic
from torchsecond.curves.history import History, Proposal
from torchsecond.curves.kinks import has_settled

# Only poor trials raise λ to this, at which steps are a small part of Gauss-Newton's.
_HEAVY_DAMPING = 100.0


class Ending(NamedTuple):
    """Both are (fits,) booleans."""

    has_arrived: Tensor
    is_finished: Tensor


def decide_ending(
    here: Quadratic, history: History, proposal: Proposal, points: int, may_be_on_kink: bool
) -> Ending:
    """Which fits stop, given the step that each proposes from `here`.

    Args:
        points: M, the length of a curve.
        may_be_on_kink: whether the fits have begun to learn the curvature of kinks.
    """
    decrease = proposal.decrease.abs()
    is_far = stopping.is_far_above_rounding(here, decrease)
    if not may_be_on_kink and is_known_for_all(is_far):
        # The usual case in the first rounds, which needs none of the work below. A stuck fit then
        # makes more failed trials, which leave it where it is.
        all_false = ~is_far
        return Ending(has_arrived=all_false, is_finished=all_false)

    is_negligible = stopping.is_negligible(here, decrease, history.last_decrease, points)
    if may_be_on_kink:
        move = proposal.target - here.params
        is_negligible |= has_settled(history.kink_curvature, here, move, decrease, points)
    else:
        # The early return depends on the whole batch. Without it a fit must get the same answer.
        is_negligible &= ~is_far
    has_arrived = is_negligible & (proposal.is_barely_damped | history.was_rejected)

    is_finite = here.loss + here.diagonal.sum(-1) < torch.inf
    # Longer steps have failed and this one is too short to judge, as where the curve has jumps.
    is_exhausted = (history.damping > _HEAVY_DAMPING) & (decrease <= here.noise)
    is_stuck = ~(is_finite & history.can_damp_more & ~is_exhausted)
    return Ending(has_arrived, is_finished=has_arrived | is_stuck)
