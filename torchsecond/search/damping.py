"""Levenberg and Marquardt's search: raise the damping until the loss agrees with the model."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix, Solver
from torchsecond.linalg.vectors import norm, read
from torchsecond.objective.objective import Objective, Point
from torchsecond.search.paths import has_moved, trapezoid_change
from torchsecond.search.scalar import resolved_change
from torchsecond.search.step import Step

# The damping grows by 2, 4, 8, ..., so this many trials span sixty orders of magnitude.
_MAX_TRIALS = 20
_LEAST_GAIN = 1e-4
_FASTEST_DECAY = 1 / 3
# Transtrum and Sethna (2012) accept an acceleration up to this multiple of half the velocity.
_MOST_ACCELERATION = 0.75
_MAX_PINNING_ROUNDS = 4


class DampedSearch:
    """Steps of (G + λ·diag(scale))⁻¹, with λ kept in `state` and adapted by Nielsen's (1999) rule."""

    def __init__(
        self,
        objective: Objective,
        matrix: GaussNewtonMatrix,
        scale: Tensor,
        state: dict[str, Any],
        options: Mapping[str, Any],
    ) -> None:
        self.objective = objective
        self.matrix = matrix
        self.start = matrix.point
        self.scale = scale
        self.state = state
        self.lr = float(options["lr"])
        self.geodesic = options["geodesic"]

    def review_on_new_objective(self) -> None:
        """Raise the damping if the move made on the last objective, by this one's model, did harm.

        On its own mini-batch nearly any step looks good, so the gain ratio alone would end all damping.
        """
        state, start = self.state, self.start
        if "anchor" in state:
            move = start.x - state["anchor"]
            if float(start.gradient @ move) > self.matrix.curvature_along(move) / 2:
                state["damping"] = max(state["damping"], state["anchor_damping"] / _FASTEST_DECAY)
        state.update(anchor=start.x, anchor_damping=state["damping"])

    def step(self) -> Step | None:
        start, state, growth = self.start, self.state, 2.0
        before = state["damping"]
        for _ in range(_MAX_TRIALS):
            if state["damping"] > torch.finfo(self.scale.dtype).max:
                break
            if (proposal := self._propose(state["damping"] * self.scale)) is not None:
                x, predicted = proposal
                end = self.objective.evaluate(x)
                if not has_moved(start, end):
                    break
                if (gain := self._gain(end, predicted)) > _LEAST_GAIN:
                    state["damping"] *= max(1 - (2 * min(gain, 1) - 1) ** 3, _FASTEST_DECAY)
                    return Step(end, norm(end.x - start.x))
            state["damping"] *= growth
            growth *= 2
        state["damping"] = before
        return None

    def _gain(self, end: Point, predicted: float) -> float:
        """The decrease achieved over that predicted. Even a rise within rounding counts as none."""
        measured, noise = end.loss - self.start.loss, self.objective.noise(self.start.loss)
        if not (end.finite and measured <= 0):
            return -math.inf
        if -measured <= noise:
            measured = resolved_change(measured, float(trapezoid_change(self.objective, self.start, end)), noise)
        return -measured / predicted

    def _propose(self, damping: Tensor) -> tuple[Tensor, float] | None:
        """A trial point and the decrease that the model predicts for it."""
        start, box = self.start, self.objective.penalties.box
        solved = self._velocity(damping)
        if solved is None:
            return None
        velocity, solver = solved
        move = velocity if self.lr == 1 else self.lr * velocity
        descent, damped = read(-start.gradient @ move, (damping * move) @ move)
        # Unless bounds have changed it, the step solves (G + D)v = −g, which gives vᵀGv for nothing.
        curvature = max(self.lr * descent - damped, 0) if box is None else self.matrix.curvature_along(move)
        predicted = descent - curvature / 2
        if not 0 < predicted < math.inf:
            return None
        if self.geodesic:
            acceleration, weights = solver(self.matrix.acceleration_gradient(move)), self.scale.sqrt()
            if not 2 * norm(acceleration * weights) <= _MOST_ACCELERATION * norm(move * weights):
                return None
            move = move + acceleration / 2
        x = start.x + move
        if box is not None:
            # x + (bound − x) may round to either side of the bound.
            x = torch.where(
                move <= box.lower - start.x, box.lower, torch.where(move >= box.upper - start.x, box.upper, x)
            )
        return self.objective.penalties.project(x), predicted

    def _velocity(self, damping: Tensor) -> tuple[Tensor, Solver] | None:
        """The damped step. A coordinate that would leave the box is pinned to it, and the rest solved again."""
        start, box = self.start, self.objective.penalties.box
        free = None if box is None else (start.subgradient == start.gradient) & (box.lower < box.upper)
        solver = self.matrix.solver(damping, free)
        if solver is None:
            return None
        velocity = solver(None)
        if box is None or free is None:
            return velocity, solver
        limits = box.lower - start.x, box.upper - start.x
        for _ in range(_MAX_PINNING_ROUNDS):
            inside = velocity.clamp(*limits)
            if torch.equal(inside, velocity):
                break
            free = free & (inside == velocity)
            if (narrower := self.matrix.solver(damping, free)) is None:
                break
            solver, pinned = narrower, inside * ~free
            velocity = pinned + solver(start.gradient + self.matrix.product(pinned))
        return velocity.clamp(*limits), solver
