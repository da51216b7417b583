"""The paths x(α) along which a line search moves. Each turns a step α into a `Trial` of φ(α).

- `Line` is straight.
- `ProximalPath` follows the proximal gradient step, under an l1 penalty or bounds.
- `BoxedPath` follows any direction, and stops each coordinate on the bound that it meets.

The last two are piecewise straight. On them φ′(α) is the gradient times the *velocity* dx/dα, which
is zero for a coordinate that has stopped. All vectors have one entry per parameter.
"""

import math

import torch
from torch import Tensor

from torchsecond.linalg.rounding import BOUND_ARRIVAL_ROUNDINGS
from torchsecond.objective.objective import Objective
from torchsecond.objective.penalties import Box
from torchsecond.objective.point import Point
from torchsecond.search.ray import Trial


def has_moved(start: Point, end: Point) -> bool:
    """Whether any parameter differs between the two points."""
    # These scalars are already on the host, and nearly always settle it without a pass over x.
    if end.loss != start.loss or end.grad_norm != start.grad_norm or end.x_norm != start.x_norm:
        return True
    return not torch.equal(start.x, end.x)


def trapezoid_change(objective: Objective, start: Point, end: Point) -> Tensor:
    """The change in the loss between two points, as the mean of their gradients predicts it."""
    l1_change = _l1_change(objective.penalties.l1, start.x, end.x)
    return (start.gradient + end.gradient) @ (end.x - start.x) / 2 + l1_change


def _l1_change(l1: Tensor | None, start: Tensor, end: Tensor) -> Tensor | float:
    """The exact change in the l1 penalty, which a point's gradient leaves out."""
    if l1 is None:
        return 0
    return l1 @ (end.abs() - start.abs())


class Line:
    """The path x + α·d, where d is the given direction divided by `unit`.

    So a step α on this path is a step of α/unit along the direction as it was given.

    Args:
        unit: a power of two near the direction's largest entry, or 1. Dividing by it rounds
            nothing, and keeps the slope along a huge gradient from overflowing.

    Attributes:
        direction: d, after that division.
        slope: φ′(0).
    """

    def __init__(
        self, objective: Objective, start: Point, direction: Tensor, unit: float = 1.0
    ) -> None:
        self.objective = objective
        self.start = start
        self.unit = unit
        self.direction = direction if unit == 1 else direction / unit
        self.slope = self._initial_slope()

    def _initial_slope(self) -> float:
        return self.start.subgradient.dot(self.direction).item()

    def __call__(self, step: float) -> Trial:
        """The trial at this step. If anything there is not finite, its value is infinite."""
        if step < torch.finfo(self.direction.dtype).max:  # torch refuses a factor that overflows.
            trial = self._evaluate(step)
            if trial.point is not None and trial.point.finite and math.isfinite(trial.slope):
                return trial
        return Trial(
            step,
            value=math.inf,
            slope=math.nan,
            linear_change=step * self.slope,
            trapezoid_change=math.nan,
        )

    def _evaluate(self, step: float) -> Trial:
        x = self.start.x.add(self.direction, alpha=step)
        # The slope is read from the device together with the loss.
        end = self.objective.evaluate(x, lambda _, gradient: [gradient.dot(self.direction)])
        (slope,) = end.measured
        return Trial(
            step,
            value=end.loss,
            slope=slope,
            linear_change=step * self.slope,
            trapezoid_change=step * (self.slope + slope) / 2,
            has_moved=has_moved(self.start, end),
            point=end,
        )

    def _evaluate_piecewise(
        self, step: float, target: Tensor, velocity: Tensor, is_bent: Tensor
    ) -> Trial:
        """The trial on a piecewise straight path.

        Args:
            target: x(α).
            velocity: dx/dα there.
            is_bent: for each coordinate, whether it has met a bound or a kink on the way.
        """
        start = self.start
        l1 = self.objective.penalties.l1

        def measure(x: Tensor, gradient: Tensor) -> list[Tensor]:
            move = x - start.x
            l1_change = _l1_change(l1, start.x, x)
            penalised_gradient = gradient if l1 is None else gradient + l1 * x.sign()
            return [
                penalised_gradient @ velocity,
                start.gradient @ move + l1_change,
                gradient @ move + l1_change,
                is_bent.any(),
                move.any(),
            ]

        end = self.objective.evaluate(target, measure)
        slope, change_by_start_gradient, change_by_end_gradient, any_bent, any_moved = end.measured
        return Trial(
            step,
            value=end.loss,
            slope=slope,
            linear_change=change_by_start_gradient,
            trapezoid_change=(change_by_start_gradient + change_by_end_gradient) / 2,
            has_bent=bool(any_bent),
            has_moved=bool(any_moved),
            point=end,
        )


class ProximalPath(Line):
    """The path prox(x + α·d): soft-thresholding for l1, and then projection onto the bounds.

    Args:
        direction: −g, with zeros where `active` is False. φ′(0) is computed for that direction,
            whatever is given. Only a fixed step, which does not use φ′(0), may add momentum to it.
        active: a mask of the coordinates that may move, or None for all.
    """

    def __init__(
        self,
        objective: Objective,
        start: Point,
        direction: Tensor,
        unit: float,
        active: Tensor | None = None,
    ) -> None:
        # Each coordinate's step size for α = 1. The threshold of l1 grows in proportion to it.
        self._step_sizes = 1 / unit if active is None else active.to(direction.dtype) / unit
        super().__init__(objective, start, direction, unit)

    def _initial_slope(self) -> float:
        subgradient = self.start.subgradient
        return -float(subgradient @ (subgradient * self._step_sizes))

    def _evaluate(self, step: float) -> Trial:
        """The trial at this step. A coordinate is stopped while on a bound, or held at 0 by l1."""
        penalties = self.objective.penalties
        origin = self.start.x
        x = penalties.proximal(origin.add(self.direction, alpha=step), step * self._step_sizes)

        velocity = self.direction
        if penalties.l1 is None:
            is_stopped = torch.zeros_like(x, dtype=torch.bool)
            has_crossed_zero = is_stopped
        else:
            velocity = velocity - penalties.l1 * self._step_sizes * x.sign()
            is_stopped = (x == 0) & (penalties.l1 > 0)
            has_crossed_zero = (x * origin < 0) & (penalties.l1 > 0)
        if penalties.box is not None:
            is_stopped = is_stopped | (x == penalties.box.lower) | (x == penalties.box.upper)

        velocity = velocity.masked_fill(is_stopped, 0)
        # A coordinate that has been stopped from the start puts no bend into the path.
        is_bent = has_crossed_zero | (is_stopped & (x != origin))
        return self._evaluate_piecewise(step, x, velocity, is_bent)


class BoxedPath(Line):
    """The path x + α·d, with each coordinate stopping exactly on the bound that it meets."""

    def __init__(self, objective: Objective, start: Point, direction: Tensor, box: Box) -> None:
        super().__init__(objective, start, direction)
        self._box = box
        self._bounds_ahead = torch.where(direction > 0, box.upper, box.lower)
        # For each coordinate, the step at which it reaches that bound.
        arrival_steps = (self._bounds_ahead - start.x) / self.direction
        margin = BOUND_ARRIVAL_ROUNDINGS * torch.finfo(arrival_steps.dtype).eps
        self._arrival_steps = arrival_steps.masked_fill(direction == 0, math.inf) * (1 - margin)

    def _evaluate(self, step: float) -> Trial:
        has_arrived = self._arrival_steps <= step
        x = self.start.x.add(self.direction, alpha=step).clamp(*self._box)
        x = torch.where(has_arrived, self._bounds_ahead, x)
        velocity = self.direction.masked_fill(has_arrived, 0)
        return self._evaluate_piecewise(step, x, velocity, is_bent=has_arrived)
