"""Extra evaluations that tell why progress ended. They need no model, no history and no units."""

from contextlib import suppress
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.limited_memory import LimitedMemory
from torchsecond.linalg.vectors import largest, random_like, read
from torchsecond.objective.objective import BudgetSpent, Objective, Point
from torchsecond.search.line_search import LineSearch
from torchsecond.search.paths import trapezoid_change
from torchsecond.search.step import Memory

# A valley across one or two steep directions shows within a few steps.
_VALLEY_STEPS = 10
_VALLEY_PAIRS = 5


class Probe(NamedTuple):
    """A backward error: the relative change in the parameters that accounts for the gradient."""

    distance: float
    visible_distance: float
    """The same, over only the coordinates whose correction the loss could resolve."""
    noise: float
    """How far differences of the loss stray from what the gradients predict."""


def _unexplained_change(objective: Objective, start: Point, end: Point) -> Tensor:
    return trapezoid_change(objective, start, end) - (end.loss - start.loss)


def probe(objective: Objective, point: Point, scale: Tensor, size: float) -> Probe | None:
    """Nudge each coordinate by about `size` times its `scale`, each way, and watch the gradient respond.

    Returns None if a nudge leaves the domain.
    """
    response, strays = torch.zeros_like(point.x), []
    signs = random_like(point.x, 0).sign()
    for seed, side in ((1, size), (2, -size)):
        nudge = (random_like(point.x, seed).abs() + 0.5) * signs * scale
        end = objective.evaluate(objective.penalties.project(point.x + side * nudge), record=False)
        if not end.finite:
            return None
        response = torch.maximum(response, (end.gradient - point.gradient).abs())
        strays.append(_unexplained_change(objective, point, end).abs())
    stray = torch.maximum(*strays)
    pull = point.subgradient.abs()
    distances = (size * (pull / response)).nan_to_num(0).clamp_max(1)
    gains = pull * distances * torch.maximum(scale, distances * max(point.x_norm, 1))
    visible = distances * (gains > (4 * stray).clamp_min(objective.noise(point.loss)))
    # The mean square forgives one unlucky response in many, but not a coordinate that is stuck.
    return Probe(*read(distances.square().mean().sqrt(), visible.square().mean().sqrt(), stray))


def _short_descent(objective: Objective, point: Point, scale: Tensor) -> Tensor:
    """A move down the gradient that is well clear of both rounding and higher derivatives."""
    direction = point.subgradient / -point.grad_norm * scale
    return direction * (objective.epsilon ** (1 / 3) / max(largest(direction / scale), 1e-30))


def find_valley(objective: Objective, point: Point, scale: Tensor, fall: float, distance: float) -> Point | None:
    """A point at least this much lower and this far away, by a few quasi-Newton steps.

    `probe` judges each coordinate alone, and so cannot see along a narrow, slanting valley.
    """
    pairs = LimitedMemory({}, _VALLEY_PAIRS)
    search = LineSearch(objective, {"lr": 1, "line_search_fn": "strong_wolfe"}, Memory(), c1=1e-4, c2=0.1)
    with suppress(BudgetSpent):  # A small max_eval would otherwise never allow a verdict.
        last, end = point, objective.evaluate(point.x + _short_descent(objective, point, scale), record=False)
        for _ in range(_VALLEY_STEPS if end.finite else 0):
            pairs.update(end.x - last.x, end.gradient - last.gradient, max(last.grad_norm, end.grad_norm))
            if not (len(pairs) and (step := search.along(end, pairs.solve(end.gradient, sign=-1), scaled=True))):
                break
            last, end = end, step.point
            if point.loss - end.loss > fall and largest(end.x - point.x) > distance:
                return end
    return None


def find_fault(objective: Objective, point: Point, scale: Tensor) -> str | None:
    """What is wrong with the objective itself, along the steepest descent from `point`."""
    direction = _short_descent(objective, point, scale)
    middle, end = (
        objective.evaluate(objective.penalties.project(point.x + part * direction), record=False) for part in (1, 2)
    )
    if not (middle.finite and end.finite):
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
