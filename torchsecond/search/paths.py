"""The paths along which a line search moves. Each turns a step length into a `Trial`."""

import math

import torch
from torch import Tensor

from torchsecond.objective.objective import Objective
from torchsecond.objective.penalties import Box
from torchsecond.objective.point import Point
from torchsecond.search.scalar import Trial


def has_moved(start: Point, end: Point) -> bool:
    # The scalars are already on the host, and nearly always settle it.
    differs = (
        end.loss != start.loss or end.grad_norm != start.grad_norm or end.x_norm != start.x_norm
    )
    return differs or not torch.equal(start.x, end.x)


def trapezoid_change(objective: Objective, start: Point, end: Point) -> Tensor:
    """The change in the loss between two points that their gradients predict."""
    l1 = objective.penalties.l1
    kink = 0 if l1 is None else l1 @ (end.x.abs() - start.x.abs())
    return (start.gradient + end.gradient) @ (end.x - start.x) / 2 + kink


class Line:
    """x + α·d, where d is `direction` divided by `unit` so that slopes do not overflow."""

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
        if step < torch.finfo(self.direction.dtype).max:
            trial = self._try(step)
            if trial.point.finite and math.isfinite(trial.slope):
                return trial
        return Trial(step, math.inf, math.nan, step * self.slope, math.nan)

    def _try(self, step: float) -> Trial:
        x = self.start.x.add(self.direction, alpha=step)
        end = self.objective.evaluate(x, lambda _, gradient: [gradient.dot(self.direction)])
        (slope,) = end.measured
        trapezoid = step * (self.slope + slope) / 2
        return Trial(
            step,
            end.loss,
            slope,
            step * self.slope,
            trapezoid,
            False,
            has_moved(self.start, end),
            end,
        )

    def _try_bent(self, step: float, target: Tensor, velocity: Tensor, bent: Tensor) -> Trial:
        """The trial at `target`, where the path is heading along `velocity`."""
        start, l1 = self.start, self.objective.penalties.l1

        def measure(x: Tensor, gradient: Tensor) -> list[Tensor]:
            move = x - start.x
            kink = 0 if l1 is None else l1 @ (x.abs() - start.x.abs())
            slope = (gradient if l1 is None else gradient + l1 * x.sign()) @ velocity
            return [
                slope,
                start.gradient @ move + kink,
                gradient @ move + kink,
                bent.any(),
                move.any(),
            ]

        end = self.objective.evaluate(target, measure)
        slope, before, after, bends, moves = end.measured
        return Trial(
            step, end.loss, slope, before, (before + after) / 2, bool(bends), bool(moves), end
        )


class ProximalPath(Line):
    """prox(x + α·d): soft-thresholding for l1, then projection. Only `active` coordinates move."""

    def __init__(
        self,
        objective: Objective,
        start: Point,
        direction: Tensor,
        unit: float,
        active: Tensor | None = None,
    ) -> None:
        self._weight = 1 / unit if active is None else active.to(direction.dtype) / unit
        super().__init__(objective, start, direction, unit)

    def _initial_slope(self) -> float:
        steepest = self.start.subgradient
        return -float(steepest @ (steepest * self._weight))

    def _try(self, step: float) -> Trial:
        penalties, origin = self.objective.penalties, self.start.x
        x = penalties.proximal(origin.add(self.direction, alpha=step), step * self._weight)
        velocity, held = self.direction, torch.zeros_like(x, dtype=torch.bool)
        crossed = held
        if penalties.l1 is not None:
            velocity = velocity - penalties.l1 * self._weight * x.sign()
            held, crossed = (x == 0) & (penalties.l1 > 0), (x * origin < 0) & (penalties.l1 > 0)
        if penalties.box is not None:
            held = held | (x == penalties.box.lower) | (x == penalties.box.upper)
        return self._try_bent(
            step, x, velocity.masked_fill(held, 0), crossed | (held & (x != origin))
        )


class BoxedPath(Line):
    """x + α·d, with each coordinate stopping exactly on the wall that it meets."""

    def __init__(self, objective: Objective, start: Point, direction: Tensor, box: Box) -> None:
        super().__init__(objective, start, direction)
        self._box = box
        self._walls = torch.where(direction > 0, box.upper, box.lower)
        arrival = (self._walls - start.x) / self.direction
        # A step meant to end on a wall must not fall a rounding error short of it.
        self._arrival = arrival.masked_fill(direction == 0, math.inf) * (
            1 - 4 * torch.finfo(arrival.dtype).eps
        )

    def _try(self, step: float) -> Trial:
        arrived = self._arrival <= step
        x = torch.where(
            arrived, self._walls, self.start.x.add(self.direction, alpha=step).clamp(*self._box)
        )
        return self._try_bent(step, x, self.direction.masked_fill(arrived, 0), arrived)
