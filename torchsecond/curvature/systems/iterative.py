"""Solves the damped system by conjugate gradients, which need only products with J and Jᵀ."""

from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.jacobian.protocol import Jacobian
from torchsecond.linalg.conjugate_gradient import Operator, conjugate_gradient

# The residual at which to stop, relative to the gradient. The model is itself an approximation, so
# further digits would cost products and improve the step little.
_TOLERANCE = 1e-2
# Exact arithmetic would finish in n iterations. Rounding delays that, so allow 2n and a few more.
_ITERATIONS_PER_PARAMETER = 2
_EXTRA_ITERATIONS = 10
# Bounds the cost of one step on a large problem. A solve that is cut short still gives descent.
_MAX_ITERATIONS = 250


def solve_iteratively(
    model: Linearisation[Jacobian],
    shift: Tensor,
    free: Tensor | None,
    gradient: Tensor,
    preconditioner: Operator | None,
) -> Tensor:
    """An approximation to −(JᵀJ + diag(shift))⁻¹·gradient on the free coordinates, as (n,).

    The preconditioner must keep the other coordinates at zero.
    """
    mask = 1 if free is None else free

    def damped_product(vector: Tensor) -> Tensor:
        return model.product(vector).addcmul_(shift, vector) * mask

    max_iter = min(_ITERATIONS_PER_PARAMETER * len(shift) + _EXTRA_ITERATIONS, _MAX_ITERATIONS)
    solution = conjugate_gradient(
        damped_product,
        gradient * mask,
        tolerance=_TOLERANCE,
        max_iter=max_iter,
        preconditioner=preconditioner,
    )
    return solution.step


class IterativeSystem:
    """A `System` with Jacobi's preconditioner, which suits a sparse J.

    Args:
        diagonal: that of JᵀJ, or an estimate of it.
    """

    is_iterative = True

    def __init__(self, model: Linearisation[Jacobian], diagonal: Tensor) -> None:
        self._model = model
        self._diagonal = diagonal

    def diagonal(self) -> Tensor:
        return self._diagonal

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver:
        model = self._model
        # A coordinate with neither curvature nor shift gets a zero here, and so does not move.
        inverse_diagonal = (1 / (self._diagonal + shift)).nan_to_num_(0, 0)

        def solve(gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
            total = model.total_gradient(gradient, rows)
            return solve_iteratively(model, shift, free, total, inverse_diagonal.mul)

        return solve
