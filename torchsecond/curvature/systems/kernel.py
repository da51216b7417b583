"""By Cholesky's factor of JJᵀ and Woodbury's identity, for more parameters than rows."""

from itertools import chain

import torch
from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.jacobian.kernel import column_blocks, upper_kernel
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.least_squares import triangular_factor
from torchsecond.linalg.symmetric import cholesky_solve, shifted_cholesky

# With more parameters for each row than this, QR costs so much more than JJᵀ that more damping is the remedy.
_MOST_QR_ASPECT = 8


class KernelSystem:
    """The shift is inverted, so one of zero is raised to the level of rounding."""

    def __init__(self, model: Linearisation[StoredJacobian]) -> None:
        self._model = model
        self._kernel: tuple[Tensor, Tensor] | None = None

    def diagonal(self) -> Tensor:
        return sum(
            (block.square().sum(0) for block in self._model.jacobian.blocks()), torch.zeros_like(self._model.gradient)
        )

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
        model, jacobian, epsilon = self._model, self._model.jacobian, torch.finfo(shift.dtype).eps
        raised = shift
        if (least := float(shift.min())) == 0:
            least = 100 * epsilon * float(jacobian.rough_squares().sum()) or 1.0
            raised = shift + least
        weights = least / raised if free is None else least / raised * free
        if self._kernel is None or not torch.allclose(self._kernel[0], weights, 4 * epsilon, 0):
            self._kernel = weights, upper_kernel(jacobian, weights)
        factor = shifted_cholesky(self._kernel[1], least)
        is_ill_conditioned = factor is None
        if factor is None:
            if len(shift) > _MOST_QR_ASPECT * jacobian.rows:
                return None
            # The same factor, from J itself and so without squaring its condition.
            blocks = chain(
                column_blocks(jacobian, jacobian.layered, weights), [torch.full_like(model.residual, least**0.5).diag()]
            )
            factor = triangular_factor(blocks, jacobian.rows, shift).mT

        def step_for(rows: Tensor) -> Tensor:
            dual = cholesky_solve(factor, rows)
            step = -weights * jacobian.transposed(dual)
            if is_ill_conditioned:  # The dual is huge, and one refinement takes its rounding out of the step.
                left = rows + jacobian.times(step) - least * dual
                step -= weights * jacobian.transposed(cholesky_solve(factor, left))
            return step

        def solve(gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
            if gradient is None and rows is None:
                gradient, rows = model.remainder if model.has_remainder else None, model.residual
            if gradient is None:
                return step_for(rows)  # type: ignore[arg-type]
            direct = gradient * weights / least
            return step_for((0 if rows is None else rows) - jacobian.times(direct)) - direct

        return solve
