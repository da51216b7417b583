"""Fisher scoring on a design that is known, and so need not be read from a graph."""

from torch import Tensor

from torchsecond.core.line_search_optimizer import LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import Params
from torchsecond.core.result import Stop
from torchsecond.glm.convergence import judge_step
from torchsecond.glm.model import Model
from torchsecond.linalg.symmetric import cholesky, cholesky_solve, inflation, mended_cholesky, plus_diagonal
from torchsecond.objective.objective import Point
from torchsecond.search.step import Step

# In standard errors. The step is taken, so the error that remains is far smaller.
_LAST_STEP = 1e-6
# Scoring converges only linearly with a link that is not canonical, so Newton's method finishes for it.
_NEWTON_AFTER = 5
# A float32 matrix with more variance inflation than this gives steps with too few digits.
_MOST_ROUGH_INFLATION = 1e4
# A matrix is kept until some row's weight has drifted by this share, which bounds the step's error.
_MOST_DRIFT = 0.05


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
        self._iterations = 0
        self._trusts_decrement = True
        self._verdict: Stop | None = None

    def _advance(self, run: Run, point: Point) -> Step | Stop | None:
        if self._verdict is not None:
            return self._verdict
        if run.restarted:
            self._rough, self._factored = False, None
        model, run.curvature, direction = self._model, "design", None
        eta = model.predictor(point.x)
        if self._iterations >= _NEWTON_AFTER and not (model.likelihood.is_canonical or run.restarted):
            direction = self._solve(run, point, model.observed_curvature(eta), safe=False)
        if direction is None:
            direction = self._solve(run, point, model.expected_curvature(eta), safe=True)
        if direction is None:
            return None
        self._iterations += 1
        step = self._search(run).along(point, direction, scaled=True)
        end = eta if step is None else model.predictor(step.point.x)
        if self._trusts_decrement:
            self._verdict = judge_step(model, -float(point.gradient @ direction), eta, end, _LAST_STEP)
        return self._verdict if step is None else step

    def _solve(self, run: Run, point: Point, weights: Tensor, safe: bool) -> Tensor | None:
        """−(ZᵀWZ + ridge)⁻¹g. A matrix that is not positive definite is mended if `safe`, and else gives None."""
        if self._factored is not None and not self._model.design.is_small:
            old_weights, factor = self._factored
            if ((weights - old_weights).abs() <= _MOST_DRIFT * weights.abs()).all():
                return -cholesky_solve(factor, point.gradient)
        fresh = self._factor(weights, safe)
        self._factored = None if fresh is None else (weights, fresh)
        return None if fresh is None else -cholesky_solve(fresh, point.gradient)

    def _factor(self, weights: Tensor, safe: bool) -> Tensor | None:
        matrix = plus_diagonal(self._model.design.gram(weights, self._rough), self._model.ridge)
        factor = cholesky(matrix)
        if factor is None and not safe:
            return None
        if self._rough and (factor is None or not inflation(matrix, factor).max() < _MOST_ROUGH_INFLATION):
            self._rough = False
            return self._factor(weights, safe)
        return mended_cholesky(matrix) if factor is None else factor
