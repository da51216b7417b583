"""Fisher scoring on a design that is known, and so need not be read from a graph."""

import math
from typing import Any, Unpack

import torch
from torch import Tensor

from torchsecond.core.line_search_optimizer import LineSearchOptimizer
from torchsecond.core.loop import Run
from torchsecond.core.options import Params, SearchOptions
from torchsecond.core.result import Status, Stop
from torchsecond.glm.model import Model
from torchsecond.glm.separation import find_separation
from torchsecond.linalg.conjugate_gradient import conjugate_gradient
from torchsecond.linalg.symmetric import cholesky, cholesky_solve, inflation, mended_cholesky, plus_diagonal
from torchsecond.linalg.vectors import binary_scale, largest
from torchsecond.objective.objective import Point
from torchsecond.search.step import Step

# The last step, in standard errors. It is taken, so the error that remains is far smaller.
_LAST_STEP = 1e-6
# Scoring converges only linearly with a link that is not canonical, so Newton's method finishes for it.
_NEWTON_AFTER = 5
# A float32 matrix with more variance inflation than this gives steps with too few digits.
_MOST_ROUGH_INFLATION = 1e4
# A matrix is kept until some row's weight has drifted by this share, which bounds the step's error.
_MOST_DRIFT = 0.05
_MAX_PRODUCTS = 500


class Scoring(LineSearchOptimizer):
    """IRLS with a line search. The loss and gradient are float64; the curvature may be rougher.

    Args:
        wide: solve by conjugate gradients, without forming ZᵀWZ.
    """

    _name = "fit_glm's Fisher scoring"

    def __init__(self, params: Params, model: Model, wide: bool, **options: Unpack[SearchOptions]) -> None:
        super().__init__(params, {"lr": 1.0, "line_search_fn": "strong_wolfe"}, options)
        self._model, self._wide = model, wide
        self._rough = not (model.design.is_small or model.design.is_sparse)
        self._factored: tuple[Tensor, Tensor] | None = None
        self._iterations = 0
        self._verdict: Stop | None = None

    def _advance(self, run: Run, point: Point) -> Step | Stop | None:
        if self._verdict is not None:
            return self._verdict
        if run.restarted:
            self._rough, self._factored = False, None
        model = self._model
        eta = model.predictor(point.x)
        curvature, direction = model.expected_curvature(eta), None
        if self._iterations >= _NEWTON_AFTER and not (model.likelihood.is_canonical or run.restarted):
            direction = self._solve(run, point, model.observed_curvature(eta), safe=False)
        if direction is None:
            direction = self._solve(run, point, curvature, safe=True)
        if direction is None:
            return None
        self._iterations += 1
        step = self._search(run).along(point, direction, scaled=True)
        if run.options["tolerance_grad"] is None:
            self._verdict = self._judge(point, direction, step, eta, curvature)
        return self._verdict if step is None else step

    def _judge(self, point: Point, direction: Tensor, step: Step | None, eta: Tensor, curvature: Tensor) -> Stop | None:
        """Stop once the Newton decrement is negligible, provided that the curvature held along the step."""
        model = self._model
        decrement = -float(point.gradient @ direction)
        has_dispersion = model.likelihood.family.has_dispersion
        dispersion = model.pearson(eta) / len(eta) if has_dispersion else float(model.data.weights.mean())
        rounding = (4 * torch.finfo(eta.dtype).eps) ** 2 * float(curvature @ eta.square())
        if not 0 <= decrement <= max(_LAST_STEP**2 * dispersion, rounding):
            return None
        end = eta if step is None else model.predictor(step.point.x)
        if find_separation(model, end, penalised=model.l2 > 0):
            return Stop(Status.UNBOUNDED, "The data are separated.")
        # Far in one row's tail the decrement is tiny too, but each step loses most of the curvature.
        move = (end - eta).square()
        if model.expected_curvature(end) @ move < 0.9 * (curvature @ move):
            return None
        if decrement > _LAST_STEP**2 * dispersion or not dispersion:
            return Stop(Status.CONVERGED, "Converged: the last step was within the rounding of the linear predictor.")
        return Stop(
            Status.CONVERGED,
            f"Converged: the last step was {math.sqrt(decrement / dispersion):.1e} standard errors long "
            f"(limit {_LAST_STEP:g}).",
        )

    def _solve(self, run: Run, point: Point, weights: Tensor, safe: bool) -> Tensor | None:
        """−(ZᵀWZ + ridge)⁻¹g. A matrix that is not positive definite is mended if `safe`, and else gives None."""
        if self._wide:
            run.curvature = "matrix-free"
            return self._solve_by_products(run, point, weights, safe)
        run.curvature = "design"
        if self._factored is None or self._model.design.is_small or _has_drifted(self._factored[0], weights):
            factor = self._factor(weights, safe)
            self._factored = None if factor is None else (weights, factor)
        return None if self._factored is None else -cholesky_solve(self._factored[1], point.gradient)

    def _factor(self, weights: Tensor, safe: bool) -> Tensor | None:
        matrix = plus_diagonal(self._model.design.gram(weights, self._rough), self._model.ridge)
        factor = cholesky(matrix)
        if factor is None and not safe:
            return None
        if self._rough and (factor is None or not inflation(matrix, factor).max() < _MOST_ROUGH_INFLATION):
            self._rough = False
            return self._factor(weights, safe)
        return mended_cholesky(matrix) if factor is None else factor

    def _solve_by_products(self, run: Run, point: Point, weights: Tensor, safe: bool) -> Tensor | None:
        design, ridge, unit = self._model.design, self._model.ridge, binary_scale(largest(weights))
        shares = weights / unit

        def product(vector: Tensor) -> Tensor:
            run.objective.products += 1
            image = design.transposed(shares * design.times(vector, self._rough), self._rough)
            return torch.addcmul(unit * image, ridge, vector)

        state: dict[str, Any] = run.memory.transient
        progress = point.grad_norm / state.setdefault("first_grad_norm", point.grad_norm)
        tolerance = min(0.3, max(math.sqrt(progress), 0.01))
        solution = conjugate_gradient(product, point.gradient, tolerance=tolerance, max_iter=_MAX_PRODUCTS)
        return solution.step if solution.decrease > 0 and (safe or solution.downhill is None) else None


def _has_drifted(old: Tensor, new: Tensor) -> bool:
    return bool(((new - old).abs() > _MOST_DRIFT * new.abs()).any())
