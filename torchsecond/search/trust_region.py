"""The trust-region step (Nocedal and Wright, Numerical Optimization, algorithm 4.1).

With the gradient g and a curvature matrix B, the model m(s) = gᵀs + sᵀBs/2 is trusted for ‖s‖ ≤ Δ.

1. Minimise m within the radius Δ, and evaluate the loss at x + lr·s.
2. Take the gain ratio: the decrease in the loss over the decrease that m predicts.
3. Shrink Δ if that is poor. Enlarge Δ if it is good and the radius held the step back.
4. Accept the step if the gain ratio exceeds `MIN_GAIN_RATIO`. Otherwise go back to 1.
"""

import math
from collections.abc import Callable

from torchsecond.linalg.conjugate_gradient import TruncatedSolution
from torchsecond.linalg.vectors import norm
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.records import StateView
from torchsecond.search.paths import Line
from torchsecond.search.ray import Ray
from torchsecond.search.step import MIN_GAIN_RATIO, Memory, Step, first_length

# The book's values. After a poor gain ratio the radius becomes a share of the step's length, which
# may be far below the old radius.
_POOR_GAIN_RATIO = 0.25
_RADIUS_SHRINK = 0.25
_GOOD_GAIN_RATIO = 0.75
_RADIUS_GROWTH = 2
# Shrinking this often takes a unit radius below 1e-30.
_MAX_TRIALS = 50


class _TrustRegion(StateView):
    """In `Memory.curvature`."""

    radius: float | None = None
    """Δ. None before the first step."""


def trust_region_step(
    objective: Objective,
    memory: Memory,
    start: Point,
    solve: Callable[[float], TruncatedSolution],
    lr: float,
    learn: Callable[[Point], None] | None = None,
) -> Step | None:
    """An accepted step from `start`, or None if no radius gives one.

    Args:
        solve: minimises the model within the radius that it is given.
        lr: the share of the model's step to take.
        learn: is shown every finite trial, accepted or not, so that it can improve the model.
    """
    region = _TrustRegion(memory.curvature)
    if region.radius is None:
        region.radius = first_length(objective, start)

    ray = None
    for _ in range(_MAX_TRIALS):
        solution = solve(region.radius)
        length = norm(solution.step)
        if not (0 < length < math.inf and solution.decrease > 0):
            break

        # A ray can measure a decrease that is within rounding, and notices a wrong gradient.
        line = Line(objective, start, solution.step)
        ray = Ray(line, start.loss, line.slope, objective.noise(start.loss), earlier=ray)
        trial = ray(lr)
        if ray.should_give_up(trial):
            break
        if learn is not None and trial.point is not None:
            learn(trial.point)

        # The slope is gᵀs and the solution's decrease is −m(s), so their sum is −sᵀBs/2. The
        # predicted decrease is −m(lr·s).
        quadratic_term = solution.decrease + line.slope
        predicted_decrease = -lr * line.slope + lr * lr * quadratic_term
        if predicted_decrease > 0:
            gain_ratio = -ray.change(trial) / predicted_decrease
        else:
            gain_ratio = -math.inf

        if gain_ratio < _POOR_GAIN_RATIO:
            region.radius = _RADIUS_SHRINK * length
        elif gain_ratio > _GOOD_GAIN_RATIO and solution.on_boundary:
            region.radius *= _RADIUS_GROWTH
        if gain_ratio > MIN_GAIN_RATIO:
            assert trial.point is not None
            return Step(trial.point, lr * length)
    return None
