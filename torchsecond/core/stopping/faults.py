"""Extra evaluations that tell why a point which is not a minimum cannot be left."""

import torch
from torch import Tensor

from torchsecond.linalg.vectors import largest, random_like, read
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point
from torchsecond.search.paths import trapezoid_change


def _unexplained_change(objective: Objective, start: Point, end: Point) -> Tensor:
    return trapezoid_change(objective, start, end) - (end.loss - start.loss)


def _beside(objective: Objective, point: Point, move: Tensor) -> Point:
    return objective.evaluate(objective.penalties.project(point.x + move), record=False)


def measure_noise(objective: Objective, point: Point, scale: Tensor) -> float:
    """How far the loss strays from what the gradients predict, when each parameter moves by a few roundings."""
    ends = [
        _beside(objective, point, 4 * objective.epsilon * random_like(scale, seed) * scale)
        for seed in (0, 1)
    ]
    strays = [_unexplained_change(objective, point, end).abs() for end in ends if end.finite]
    return 4 * float(torch.stack(strays).max()) if strays else 0.0


def repeated_loss(objective: Objective, point: Point, most_noise: float) -> float | None:
    """The loss of another call at the same point, if it differs by more than rounding could explain."""
    loss = objective.again(point).loss
    return None if abs(loss - point.loss) <= most_noise / 4 else loss


def find_fault(objective: Objective, point: Point, scale: Tensor) -> str | None:
    """What is wrong with the objective itself, along the steepest descent from `point`."""
    middle, end = _two_points_downhill(objective, point, scale)
    if objective.trial_error is not None:
        raise objective.trial_error
    if not end.finite and abs(end.loss) < float("inf"):
        return (
            "the loss is finite just downhill, but its gradient is NaN or infinite. Look for a root, logarithm or "
            "power at zero, also in a branch of where(), and guard its input or leave those rows out"
        )
    if not end.finite:
        return "the loss is NaN or infinite just downhill. Keep the parameters in its domain with lower= and upper="
    return _mismatch(objective, point, middle, end)


def gradient_mismatch(objective: Objective, point: Point, scale: Tensor) -> str | None:
    """As `find_fault`, but only for a gradient that does not predict the loss. Shorter steps cure the other faults."""
    middle, end = _two_points_downhill(objective, point, scale)
    return _mismatch(objective, point, middle, end) if end.finite else None


def _two_points_downhill(objective: Objective, point: Point, scale: Tensor) -> tuple[Point, Point]:
    """At one short move and at two; or the first twice, if it is not finite."""
    # This move is well clear of both rounding and higher derivatives.
    direction = point.subgradient / -point.grad_norm * scale
    direction *= objective.epsilon ** (1 / 3) / max(largest(direction / scale), 1e-30)
    middle = _beside(objective, point, direction)
    return middle, _beside(objective, point, 2 * direction) if middle.finite else middle


def _mismatch(objective: Objective, point: Point, middle: Point, end: Point) -> str | None:
    halves = _unexplained_change(objective, point, middle) + _unexplained_change(
        objective, middle, end
    )
    # Richardson's extrapolation turns the two trapezoid rules into Simpson's.
    error, expected = read(
        (4 * halves - _unexplained_change(objective, point, end)) / 3,
        point.subgradient @ (end.x - point.x),
    )
    smooth_error = 0.01 * abs(end.loss - point.loss)
    if abs(error) > 0.1 * abs(expected) + smooth_error + 4 * objective.noise(point.loss):
        return (
            f"the gradient predicts a change of {end.loss - point.loss + error:.2e} where the loss changes by "
            f"{end.loss - point.loss:.2e}. The closure returns another loss than it differentiates, or its gradient "
            "is wrong, or the loss has a kink here; try check_gradient"
        )
    return None
