"""Steps by conjugate gradients, for a large sparse design.

There, forming ZᵀWZ costs as much as twenty products with it. So the system is solved by a few
products, preconditioned by the latest Cholesky factor, or by the diagonal while there is none. The
check for dependent columns may supply a first factor, of ZᵀZ. The matrix is factored afresh
whenever the products have failed to solve the system.
"""

import math

from torch import Tensor

from torchsecond.glm.model import Model
from torchsecond.glm.solvers.dense import factorise
from torchsecond.glm.solvers.objective import Objective, Point
from torchsecond.glm.solvers.protocol import NEGLIGIBLE_NEWTON_STEP, Step
from torchsecond.linalg.conjugate_gradient import conjugate_gradient
from torchsecond.linalg.symmetric import cholesky_solve

# Conjugate gradients get this many products for a step, which is half the cost of a new factor.
_MAX_PRODUCTS = 10
# Until the gradient is this share of the first, W changes too fast for a factor to last.
_GRADIENT_SHARE_FOR_FACTOR = 0.01
# The system is solved to the square root of the gradient's share, which makes convergence
# superlinear. A looser step would gain too little, and a tighter one take too many products.
_LOOSEST_TOLERANCE = 0.25
_TIGHTEST_TOLERANCE = 1e-3


class SparseSolver:
    """For a design that is large and sparse, but narrow enough for its Gram matrix."""

    uses_curvature = True
    # A longer step would fling the coefficients of rare features far into a tail.
    slope_ratio = 0.9

    def __init__(self, model: Model) -> None:
        self._factor = model.basis.unweighted_factor
        self._needs_factor = False
        self._first_grad_norm: float | None = None

    def solve(
        self,
        objective: Objective,
        point: Point,
        curvature: Tensor,
        is_observed: bool,
    ) -> Step | None:
        """By conjugate gradients, or by a new factor if one is due or they give no step."""
        model = objective.model
        if self._first_grad_norm is None:
            self._first_grad_norm = point.grad_norm
        gradient_share = point.grad_norm / self._first_grad_norm
        if self._factor is None and gradient_share < _GRADIENT_SHARE_FOR_FACTOR:
            self._needs_factor = True

        # A barrier's curvature changes by orders of magnitude from one step to the next.
        if not (self._needs_factor or model.barrier):
            tolerance = min(_LOOSEST_TOLERANCE, max(math.sqrt(gradient_share), _TIGHTEST_TOLERANCE))
            step = self._solve_by_products(model, point, curvature, tolerance)
            if step is not None:
                return step

        factorisation = factorise(model, curvature, is_observed)
        if factorisation is None:
            return None
        self._factor = factorisation.factor
        self._needs_factor = False
        return Step(-cholesky_solve(self._factor, point.gradient))

    def reset(self) -> None:
        self._needs_factor = True

    def _solve_by_products(
        self,
        model: Model,
        point: Point,
        curvature: Tensor,
        tolerance: float,
    ) -> Step | None:
        """The step by conjugate gradients, or None if they find no way downhill.

        If they miss the relative `tolerance`, their step is still returned, and the next is made
        from a new factor.
        """
        design = model.design
        factor = self._factor
        products = 0
        if factor is None:
            diagonal = design.uncentred_diagonal(curvature.abs()) + model.ridge
            if not diagonal.all():
                return None

        def product(vector: Tensor) -> Tensor:
            nonlocal products
            products += 1
            return design.transposed(curvature * design.times(vector)).addcmul_(model.ridge, vector)

        def precondition(vector: Tensor) -> Tensor:
            return vector / diagonal if factor is None else cholesky_solve(factor, vector)

        solution = conjugate_gradient(
            product,
            point.gradient,
            tolerance=tolerance,
            max_iter=_MAX_PRODUCTS,
            preconditioner=precondition,
        )
        self._needs_factor = not solution.solved
        if not solution.decrease > 0:
            return None
        # With only the diagonal, a small residual may hide a long way along a flat direction.
        is_accurate = solution.solved and factor is not None
        return Step(solution.step, NEGLIGIBLE_NEWTON_STEP if is_accurate else None, products)
