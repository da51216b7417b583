"""The search along a step s.

η is linear in the parameters, so one product Zs serves every trial: φ(α) = f(b + αs) is evaluated
at η + α·Zs, in time proportional to the rows.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.solvers.objective import Evaluation, Objective, Point
from torchsecond.search.ray import Ray, Trial
from torchsecond.search.scalar import backtracking, strong_wolfe

# Armijo's c₁: the share of the predicted decrease that a step must achieve.
_SUFFICIENT_DECREASE = 1e-4


class Landing(NamedTuple):
    """Where a trial ends."""

    length: float
    """α."""
    evaluation: Evaluation


class Line:
    """The objective along `direction` from `start`."""

    def __init__(self, objective: Objective, start: Point, direction: Tensor) -> None:
        self.start = start
        self.move = objective.predictor_change(direction)
        """The change in η over the whole step, (rows,)."""
        self.evaluations = 0
        self._objective = objective
        self._direction = direction
        self._latest: Landing | None = None
        """Only one is kept, as each holds several vectors over the rows."""

        slope = start.gradient.dot(direction)
        if objective.penalty is not None:
            # The lasso's term is convex, so its chord over the step bounds it from above.
            growth = (start.parameters + direction).abs() - start.parameters.abs()
            slope = slope + objective.penalty @ growth
        self.decrement = -float(slope)
        """−φ′(0). For Newton's step it is the squared length in the metric of the information."""

        model = objective.model
        self._ridge_curvature = float(model.ridge @ direction.square()) if model.l2 else 0.0
        """sᵀRs, the ridge's part of φ″."""

    def search(self, slope_ratio: float) -> Landing | None:
        """The accepted trial, or None if none lowers the loss. `slope_ratio` is Wolfe's c₂."""
        if not 0 < self.decrement < math.inf:
            return None
        ray = Ray(self._trial, self.start.loss, -self.decrement, self.start.noise)
        if self._objective.penalty is not None:
            # A longer step would carry parameters through the zeros at which this one ends.
            trial = backtracking(ray, 1.0, _SUFFICIENT_DECREASE, shrink=0.5)
        else:
            trial = strong_wolfe(ray, 1.0, _SUFFICIENT_DECREASE, slope_ratio)
        return None if trial is None else self._land(trial.step)

    def _land(self, length: float) -> Landing:
        """Evaluate at α = `length`, unless the latest trial was there."""
        if self._latest is None or self._latest.length != length:
            self.evaluations += 1
            evaluation = self._objective.evaluate(
                torch.add(self.start.parameters, self._direction, alpha=length),
                torch.add(self.start.eta, self.move, alpha=length),
            )
            self._latest = Landing(length, evaluation)
        return self._latest

    def _trial(self, length: float) -> Trial:
        """φ and φ′ at α = `length`. In φ′, the lasso's term is replaced by its chord."""
        start = self.start
        evaluation = self._land(length).evaluation
        # Taken as a change from the start, the slope keeps its digits near the optimum.
        slope_change = float((evaluation.slopes - start.slopes).dot(self.move))
        slope = slope_change + length * self._ridge_curvature - self.decrement
        is_finite = math.isfinite(evaluation.loss) and math.isfinite(slope)
        return Trial(
            step=length,
            value=evaluation.loss if is_finite else math.inf,
            slope=slope,
            linear_change=-length * self.decrement,
            trapezoid_change=length * (slope - self.decrement) / 2,
            has_moved=not torch.equal(evaluation.parameters, start.parameters),
        )
