"""Looks for a fault in the closure that explains why no step lowers the loss.

The main tool is a comparison of the loss with its own gradient. Between two nearby points a and b,
the trapezoid rule predicts the change

    f(b) − f(a) ≈ (g(a) + g(b))ᵀ(b − a) / 2.

Over a move of a few last bits, the error of that prediction is the noise in the loss. Over a longer
move, a large error means that g is not the gradient of f, or that f has a kink.

Throughout, ε is the machine epsilon, and `scale`, of shape (n,), is each coordinate's typical size.
"""

import math

import torch
from torch import Tensor

from torchsecond.core.stopping import messages
from torchsecond.linalg.rounding import (
    GRADIENT_PROBE_EPSILON_POWER,
    LONG_NOISE_PROBE_EPSILON_POWER,
    NOISE_PROBE_ROUNDINGS,
)
from torchsecond.linalg.vectors import largest, random_like, read
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.search.paths import trapezoid_change

# The noise is known only from a few samples or from an estimate, so it may be this many times more.
_NOISE_MARGIN = 4

# Where large parameters cancel, as with features far from zero, the short move that checks the
# gradient can change the loss by more than the loss's own size. Higher derivatives then spoil the
# check, so it is repeated with a move this many times shorter. That removes their error, but not
# that of a wrong gradient or a kink.
_PROBE_SHORTENING = 100
# Guards the division by a direction's size. It is a normal number in float32.
_MIN_DIRECTION_SIZE = 1e-30
# The gradient is at fault if its prediction misses by more than these shares of the first-order
# change and of the actual change, and the noise. The second share serves where the slope is nearly
# zero. Smaller shares would blame a sound closure, and larger ones would miss a small error.
_MAX_ERROR_SHARE_OF_LINEAR_CHANGE = 0.1
_MAX_ERROR_SHARE_OF_ACTUAL_CHANGE = 0.01


def measure_noise(objective: Objective, point: Point, scale: Tensor) -> float:
    """Estimate the error in the loss near `point`, from two closure calls. Zero if both fail."""
    epsilon = objective.epsilon
    relative_lengths = (NOISE_PROBE_ROUNDINGS * epsilon, epsilon**LONG_NOISE_PROBE_EPSILON_POWER)
    neighbours = []
    for seed, length in enumerate(relative_lengths):
        move = length * random_like(scale, seed) * scale
        neighbours.append(_evaluate_moved(objective, point, move))
    errors = [_trapezoid_error(objective, point, end).abs() for end in neighbours if end.finite]
    if not errors:
        return 0.0
    return _NOISE_MARGIN * float(torch.stack(errors).max())


def unrepeatable_loss(objective: Objective, point: Point, max_noise: float) -> float | None:
    """Evaluate `point` again. Returns the new loss if rounding cannot explain how it differs.

    The difference is one sample of the noise, so it is held to `max_noise` with the same margin as
    the samples of `measure_noise`.
    """
    loss = objective.reevaluate(point).loss
    if abs(loss - point.loss) <= max_noise / _NOISE_MARGIN:
        return None
    return loss


def find_fault(objective: Objective, point: Point, scale: Tensor) -> str | None:
    """Describe what is wrong with the objective just downhill of `point`, or return None.

    It takes up to four closure calls. If the closure raises a numerical error even so near the
    point, no shorter step can cure that, and the error is passed on.
    """
    middle, end = _two_points_downhill(objective, point, scale)
    if objective.trial_error is not None:
        raise objective.trial_error
    if end.finite:
        return _confirmed_mismatch(objective, point, scale, middle, end)
    if math.isfinite(end.loss):
        return messages.GRADIENT_NOT_FINITE
    return messages.LOSS_NOT_FINITE


def find_gradient_mismatch(objective: Objective, point: Point, scale: Tensor) -> str | None:
    """As `find_fault`, but only for a gradient that does not predict the loss.

    It is for a run that still makes progress, where shorter steps may cure the other faults.
    """
    middle, end = _two_points_downhill(objective, point, scale)
    if not end.finite:
        return None
    return _confirmed_mismatch(objective, point, scale, middle, end)


def _confirmed_mismatch(
    objective: Objective, point: Point, scale: Tensor, middle: Point, end: Point
) -> str | None:
    """Describe the gradient's error on the way to `end`, unless a shorter move shows no error.

    `middle` and `end` come from `_two_points_downhill`. None means that the gradient is sound.
    """
    mismatch = _compare_gradient_with_loss(objective, point, middle, end)
    was_move_too_long = abs(end.loss - point.loss) > abs(point.loss)
    if mismatch is None or not was_move_too_long or not objective.can_afford(2):
        return mismatch
    middle, end = _two_points_downhill(objective, point, scale / _PROBE_SHORTENING)
    if end.finite and _compare_gradient_with_loss(objective, point, middle, end) is None:
        return None
    return mismatch


def _trapezoid_error(objective: Objective, start: Point, end: Point) -> Tensor:
    """The change in the loss that the two gradients predict, minus the actual change."""
    return trapezoid_change(objective, start, end) - (end.loss - start.loss)


def _evaluate_moved(objective: Objective, point: Point, move: Tensor) -> Point:
    return objective.evaluate(objective.penalties.project(point.x + move), record=False)


def _two_points_downhill(objective: Objective, point: Point, scale: Tensor) -> tuple[Point, Point]:
    """Evaluate x + d and x + 2d, for a short descent step d.

    d is along −g with each entry multiplied by its `scale`. Its largest entry, relative to `scale`,
    is ε to the power `GRADIENT_PROBE_EPSILON_POWER`. If the first point is not finite, it is
    returned twice.
    """
    move = point.subgradient / -point.grad_norm * scale
    relative_size = max(largest(move / scale), _MIN_DIRECTION_SIZE)
    move *= objective.epsilon**GRADIENT_PROBE_EPSILON_POWER / relative_size
    middle = _evaluate_moved(objective, point, move)
    if not middle.finite:
        return middle, middle
    return middle, _evaluate_moved(objective, point, 2 * move)


def _compare_gradient_with_loss(
    objective: Objective, start: Point, middle: Point, end: Point
) -> str | None:
    """Integrate the gradient over three evenly spaced points. Describe the error if it is large."""
    first_half_error = _trapezoid_error(objective, start, middle)
    error_in_halves = first_half_error + _trapezoid_error(objective, middle, end)
    # Richardson's extrapolation turns the two trapezoid rules into Simpson's rule.
    simpson_error = (4 * error_in_halves - _trapezoid_error(objective, start, end)) / 3
    error, linear_change = read(simpson_error, start.subgradient @ (end.x - start.x))

    actual_change = end.loss - start.loss
    max_error = (
        _MAX_ERROR_SHARE_OF_LINEAR_CHANGE * abs(linear_change)
        + _MAX_ERROR_SHARE_OF_ACTUAL_CHANGE * abs(actual_change)
        + _NOISE_MARGIN * objective.noise(start.loss)
    )
    if abs(error) > max_error:
        return messages.gradient_mismatch(actual_change + error, actual_change)
    return None
