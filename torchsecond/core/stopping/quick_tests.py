"""The reasons to stop that the numbers of the current point show, with no closure call.

Growth is measured against the start of the run, in powers of the machine epsilon ε, so that no
threshold has units. Growth by 1/ε makes the starting value vanish in the rounding of the new one.
"""

from collections.abc import Mapping
from typing import Any

import torch

from torchsecond.core.result import Stop
from torchsecond.core.stopping import messages
from torchsecond.core.stopping.progress import Progress
from torchsecond.linalg.rounding import RUNAWAY_EPSILON_POWER, UNDERFLOW_EPSILON_POWER
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# An unbounded loss stays steep: ‖g‖‖x‖ is more than its size divided by this. A loss that levels
# off towards a finite limit fails that test.
_MAX_UNBOUNDED_LOSS_TO_SLOPE_RATIO = 10


def stop_before_iteration(
    objective: Objective, progress: Progress, point: Point, options: Mapping[str, Any]
) -> Stop | None:
    """Test for a met `tolerance_grad`, an unbounded loss, divergence and underflow."""
    tolerance = options["tolerance_grad"]
    # Even with no tolerance, a gradient of exactly zero stops the run.
    if point.grad_norm <= (tolerance or 0):
        return messages.within_gradient(point, tolerance)

    epsilon = objective.precision
    # A value has run away once its size at the start is less than this share of it.
    negligible_ratio = epsilon**RUNAWAY_EPSILON_POWER
    if point.loss < 0 and point.x_norm > progress.reach / negligible_ratio:
        return messages.unbounded(progress.first_loss, point)

    rise = point.loss - progress.first_loss
    # The first change gives a size to a loss that starts at zero.
    initial_size = max(abs(progress.first_loss), progress.first_change)
    if rise > initial_size / negligible_ratio:
        return messages.diverged(progress.first_loss, point)

    limits = torch.finfo(point.x.dtype)
    if abs(point.loss) < limits.tiny / limits.eps**UNDERFLOW_EPSILON_POWER:
        # The slope must be negligible too, or the loss may only be passing through zero.
        total_decrease = -rise
        if point.grad_norm * max(point.x_norm, 1) < epsilon * total_decrease:
            evidence = messages.about_to_underflow(point)
            return messages.at_precision_limit(objective, point, tolerance, evidence)
    return None


def runaway_after_progress(objective: Objective, progress: Progress, point: Point) -> Stop | None:
    """Test for an unbounded loss and for divergence, once progress has ended.

    The run can no longer recover, so less evidence is needed than before an iteration. The loss is
    unbounded if it has fallen almost to overflow, or if it is negative and still steep after x has
    grown by 1/ε. It has diverged if it has risen by more than its size at the start.
    """
    first_loss = progress.first_loss
    epsilon = objective.precision

    is_near_overflow = point.loss < -torch.finfo(point.x.dtype).max * epsilon
    has_fallen_far = first_loss - point.loss > abs(first_loss) / epsilon
    if is_near_overflow and has_fallen_far:
        return messages.unbounded(first_loss, point)

    has_moved_far = point.x_norm > progress.reach / epsilon
    is_steep = point.grad_norm * point.x_norm > -point.loss / _MAX_UNBOUNDED_LOSS_TO_SLOPE_RATIO
    if point.loss < 0 and has_moved_far and is_steep:
        return messages.unbounded(first_loss, point)

    if point.loss - first_loss > abs(first_loss) + objective.noise(point.loss):
        return messages.diverged(first_loss, point)
    return None
