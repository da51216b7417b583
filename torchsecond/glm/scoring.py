"""Fisher scoring on a design that is known, and so need not be read from a graph."""

from typing import NamedTuple

from torch import Tensor

from torchsecond.core.line_search_optimizer import LineSearchOptimizer
from torchsecond.core.loop import LastStep, Outcome, Run
from torchsecond.core.options import Params
from torchsecond.glm.convergence import LAST_STEP, NEWTON_AFTER, judge_step
from torchsecond.glm.model import Model
from torchsecond.linalg.symmetric import (
    cholesky,
    cholesky_solve,
    inflation,
    plus_diagonal,
    semidefinite_cholesky,
)
from torchsecond.objective.point import Point

# A float32 matrix with more variance inflation than this gives steps with too few digits.
_MOST_ROUGH_INFLATION = 1e4
# A matrix is kept until some row's weight has drifted by this share, which bounds the step's error.
_MOST_DRIFT = 0.05


class Direction(NamedTuple):
    vector: Tensor
    is_accurate: bool
    """Whether its length tells how far the minimum is."""


class Scoring(LineSearchOptimizer):
    """IRLS with a line search. The loss and gradient are float64; the curvature may be rougher."""

    _name = "Fisher scoring"
    # Early steps fall far short, and a trial costs less than a new matrix.
    _search_defaults = LineSearchOptimizer._search_defaults | {"c2": 0.1}

    def __init__(self, params: Params, model: Model) -> None:
        super().__init__(params, {"lr": 1.0, "line_search_fn": "strong_wolfe"}, {})
        self._model = model
        self._rough = model.design.has_rough_form
        self._factored: tuple[Tensor, Tensor] | None = None

    def _advance(self, run: Run, point: Point) -> Outcome:
        if run.restarted:
            self._rough, self._factored = False, None
        model, run.curvature, direction = self._model, "design", None
        eta, done = model.predictor(point.x), run.memory.of_optimizer.get("iterations", 0)
        expected = model.expected_curvature(eta)
        if (done >= NEWTON_AFTER or model.barrier) and not (
            model.likelihood.is_canonical or run.restarted
        ):
            direction = self._solve(run, point, model.observed_curvature(eta), safe=False)
        if (direction := direction or self._solve(run, point, expected, safe=True)) is None:
            return None
        run.memory.of_optimizer["iterations"] = done + 1
        step = self._search(run).along(point, direction.vector, scaled=True)
        if not direction.is_accurate:
            return step
        end = eta if step is None else model.predictor(step.point.x)
        stop = judge_step(
            model, -float(point.gradient @ direction.vector), eta, expected, end, LAST_STEP
        )
        return LastStep(step, stop) if step and stop else step or stop

    def _solve(self, run: Run, point: Point, weights: Tensor, safe: bool) -> Direction | None:
        """−(ZᵀWZ + ridge)⁻¹g. A matrix that is not positive definite is mended if `safe`, and else gives None."""
        if not self._has_factor_for(weights):
            fresh = self._factor(weights, safe)
            self._factored = None if fresh is None else (weights, fresh)
        return (
            None
            if self._factored is None
            else Direction(-cholesky_solve(self._factored[1], point.gradient), True)
        )

    def _has_factor_for(self, weights: Tensor) -> bool:
        if self._factored is None or self._model.design.is_small:
            return False
        return bool(((weights - self._factored[0]).abs() <= _MOST_DRIFT * weights.abs()).all())

    def _factor(self, weights: Tensor, safe: bool) -> Tensor | None:
        matrix = plus_diagonal(self._model.design.gram(weights, self._rough), self._model.ridge)
        factor = cholesky(matrix)
        if factor is None and not safe:
            return None
        if self._rough and (
            factor is None or not inflation(matrix, factor).max() < _MOST_ROUGH_INFLATION
        ):
            self._rough = False
            return self._factor(weights, safe)
        return semidefinite_cholesky(matrix) if factor is None else factor
