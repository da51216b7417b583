"""Tells whether a call of `step` has the same objective as the call before.

A closure cannot be inspected, and may use a new batch at each call. But each call begins by
evaluating the point at which the last one ended. So three numbers of that point are kept as its
*fingerprint*: the loss, the gradient norm and the largest parameter. If the new evaluation repeats
them to within rounding, the objective is taken to be the same.
"""

import math
from enum import Enum, auto

import torch

from torchsecond.linalg.rounding import SAME_EVALUATION_ROUNDINGS
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# At a minimum the gradient is all rounding error, and another order of the sums changes its size.
# Growth by more than this factor is taken as a sign of a new objective.
_MAX_GRADIENT_GROWTH_BY_REORDERING = 10


class Change(Enum):
    """What has happened to the objective between two calls."""

    NONE = auto()
    REORDERED = auto()
    """The loss is the same. The gradient differs as it would for the same rows in another order."""
    NEW = auto()


def fingerprint(point: Point) -> list[float]:
    return [point.loss, point.grad_norm, point.x_norm]


def detect_change(
    objective: Objective, point: Point, last: list[float] | None, first_loss: float
) -> Change:
    """Compare a call's first evaluation with the last call's final one. It may call the closure.

    Args:
        last: the fingerprint of that final point, or None if there was no earlier call.
        first_loss: the loss at which the run began.
    """
    if last is None:
        return Change.NEW
    loss, grad_norm, x_norm = last
    tolerance = SAME_EVALUATION_ROUNDINGS * torch.finfo(point.x.dtype).eps
    if not math.isclose(x_norm, point.x_norm, rel_tol=tolerance):
        return Change.NEW
    has_same_loss = math.isclose(loss, point.loss, rel_tol=tolerance)
    if has_same_loss and math.isclose(grad_norm, point.grad_norm, rel_tol=tolerance):
        return Change.NONE

    # A closure that sums in a varying order, as on a GPU, never repeats a gradient that is all
    # rounding error. For such a closure only the loss is compared, relative to its whole range.
    loss_range = abs(point.loss) + abs(first_loss - point.loss)
    is_loss_near = abs(point.loss - loss) <= tolerance * loss_range
    if is_loss_near and _varies_between_calls(objective, point):
        return Change.NONE

    is_gradient_near = point.grad_norm <= _MAX_GRADIENT_GROWTH_BY_REORDERING * grad_norm
    if x_norm == point.x_norm and has_same_loss and is_gradient_near:
        return Change.REORDERED
    return Change.NEW


def _varies_between_calls(objective: Objective, point: Point) -> bool:
    """Whether the closure is known to give different bits at one point. It is tested only once."""
    traits = objective.traits
    # The test takes one closure call, and must leave another for a trial.
    if (
        traits.is_repeatable is None
        and objective.can_afford(2)
        and not objective.has_ready_gradient
    ):
        repeated = objective.reevaluate(point)
        has_same_loss = repeated.loss == point.loss
        traits.is_repeatable = has_same_loss and torch.equal(repeated.gradient, point.gradient)
    return traits.is_repeatable is False
