"""Extra evaluations that tell why a point which is not a minimum cannot be left."""

import torch
from torch import Tensor

from torchsecond.linalg.vectors import largest, random_like, read
from torchsecond.objective.objective import Objective, Point
from torchsecond.search.paths import trapezoid_change


def _unexplained_change(objective: Objective, start: Point, end: Point) -> Tensor:
    return trapezoid_change(objective, start, end) - (end.loss - start.loss)


def _beside(objective: Objective, point: Point, move: Tensor) -> Point:
    return objective.evaluate(objective.penalties.project(point.x + move), record=False)


def measure_noise(objective: Objective, point: Point, scale: Tensor) -> float:
    """How far the loss strays from what the gradients predict, when each parameter moves by a few roundings."""
    ends = [_beside(objective, point, 4 * objective.epsilon * random_like(scale, seed) * scale) for seed in (0, 1)]
    strays = [_unexplained_change(objective, point, end).abs() for end in ends if end.finite]
    return 4 * float(torch.stack(strays).max()) if strays else 0.0


def find_fault(objective: Objective, point: Point, scale: Tensor) -> str | None:
    """What is wrong with the objective itself, along the steepest descent from `point`."""
    # This move is well clear of both rounding and higher derivatives.
    direction = point.subgradient / -point.grad_norm * scale
    direction *= objective.epsilon ** (1 / 3) / max(largest(direction / scale), 1e-30)
    middle = _beside(objective, point, direction)
    end = _beside(objective, point, 2 * direction) if middle.finite else middle
    if objective.trial_error is not None:
        raise objective.trial_error
    if not end.finite and abs(end.loss) < float("inf"):
        return (
            "the loss is finite just downhill, but its gradient is NaN or infinite. Look for a root, logarithm or "
            "power at zero, also in a branch of where(), and guard its input or leave those rows out"
        )
    if not end.finite:
        return "the loss is NaN or infinite just downhill. Keep the parameters in its domain with lower= and upper="
    halves = _unexplained_change(objective, point, middle) + _unexplained_change(objective, middle, end)
    # Richardson's extrapolation turns the two trapezoid rules into Simpson's.
    error, expected = read(
        (4 * halves - _unexplained_change(objective, point, end)) / 3, point.subgradient @ (end.x - point.x)
    )
    smooth_error = 0.01 * abs(end.loss - point.loss)
    if abs(error) > 0.1 * abs(expected) + smooth_error + 4 * objective.noise(point.loss):
        return (
            f"the gradient predicts a change of {end.loss - point.loss + error:.2e} where the loss changes by "
            f"{end.loss - point.loss:.2e}. The loss has a kink here or its gradient is wrong; try check_gradient"
        )
    return None
