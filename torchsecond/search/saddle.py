"""Leaves a saddle point or maximum."""

from torch import Tensor

from torchsecond.linalg.vectors import norm
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.search.step import Step, first_length

# Quartering this often spans seven orders of magnitude.
_MAX_TRIALS = 12


def leave_saddle(objective: Objective, start: Point, direction: Tensor) -> Step | None:
    """Move along negative curvature, if the loss measurably falls by more than its slope explains."""
    direction = direction / norm(direction)
    slope = float(start.gradient @ direction)
    direction = -direction if slope > 0 else direction
    length = first_length(objective, start)
    for _ in range(_MAX_TRIALS):
        end = objective.evaluate(start.x + length * direction)
        if end.finite and start.loss - end.loss > 2 * length * abs(slope) + objective.noise(
            start.loss
        ):
            return Step(end, length)
        length /= 4
    return None
