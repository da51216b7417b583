"""Leaves a saddle point or a maximum, along a direction of negative curvature.

The slope there is all but zero, so Armijo's test would accept a step that gains nothing. This
search instead shortens the step until the loss falls by clearly more than the slope explains. That
confirms that the negative curvature is real, and not rounding in the Hessian.
"""

from torch import Tensor

from torchsecond.linalg.vectors import norm
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.search.step import Step, first_length

# Each trial's length is this share of the last. Twelve trials span nearly seven powers of ten.
_SHRINK = 0.25
_MAX_TRIALS = 12
# The decrease must exceed this multiple of the one that the slope predicts. Where the loss is
# convex, no step gains more than the slope predicts.
_MIN_DECREASE_TO_LINEAR_RATIO = 2


def leave_saddle(objective: Objective, start: Point, direction: Tensor) -> Step | None:
    """A step along `direction` or against it, whichever is downhill. None if none gains enough."""
    direction = direction / norm(direction)
    slope = float(start.gradient @ direction)
    if slope > 0:
        direction = -direction

    length = first_length(objective, start)
    for _ in range(_MAX_TRIALS):
        end = objective.evaluate(start.x + length * direction)
        needed = _MIN_DECREASE_TO_LINEAR_RATIO * length * abs(slope) + objective.noise(start.loss)
        if end.finite and start.loss - end.loss > needed:
            return Step(end, length)
        length *= _SHRINK
    return None
