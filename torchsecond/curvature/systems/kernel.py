"""By Cholesky's factor of JJᵀ and Woodbury's identity, for more parameters than rows."""

import torch
from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.curvature.systems.qr import QRSystem
from torchsecond.jacobian.kernel import upper_kernel
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.symmetric import cholesky_solve, shifted_cholesky


class KernelSystem:
    """The shift is inverted, so one of zero is raised to the level of rounding."""

    def __init__(self, model: Linearisation[StoredJacobian], room: float) -> None:
        self._model = model
        self._qr = QRSystem(model) if len(model.gradient) ** 2 <= room else None
        self._kernel: tuple[Tensor, Tensor] | None = None

    def diagonal(self) -> Tensor:
        return sum(
            (block.square().sum(0) for block in self._model.jacobian.blocks()), torch.zeros_like(self._model.gradient)
        )

    def factor(self, shift: Tensor, free: Tensor | None) -> Solver | None:
        model, jacobian, epsilon = self._model, self._model.jacobian, torch.finfo(shift.dtype).eps
        raised = shift
        if (least := float(shift.min())) == 0:
            least = 100 * epsilon * float(jacobian.rough_squares().sum()) or 1.0
            raised = shift + least
        weights = least / raised if free is None else least / raised * free
        if self._kernel is None or not torch.allclose(self._kernel[0], weights, 4 * epsilon, 0):
            self._kernel = weights, upper_kernel(jacobian, weights)
        if (factor := shifted_cholesky(self._kernel[1], least)) is None:
            return None if self._qr is None else self._qr.factor(shift, free)

        def solve(gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
            if gradient is None and rows is None:
                gradient, rows = model.remainder if model.has_remainder else None, model.residual
            if gradient is None:
                return -weights * jacobian.transposed(cholesky_solve(factor, rows))  # type: ignore[arg-type]
            direct = gradient * weights / least
            left = (0 if rows is None else rows) - jacobian.times(direct)
            return -direct - weights * jacobian.transposed(cholesky_solve(factor, left))

        return solve
