"""By conjugate gradients, which need only products."""

from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.jacobian.protocol import Jacobian
from torchsecond.linalg.conjugate_gradient import conjugate_gradient

_TOLERANCE = 1e-2
_MAX_ITER = 250


class IterativeSystem:
    """With `diagonal`, that is the preconditioner."""

    def __init__(self, model: Linearisation[Jacobian], diagonal: Tensor | None = None) -> None:
        self._model, self._diagonal = model, diagonal

    def diagonal(self) -> Tensor | None:
        return self._diagonal

    def factor(self, shift: Tensor, free: Tensor | None) -> Solver:
        model, mask = self._model, 1 if free is None else free
        scale = None if self._diagonal is None else (1 / (self._diagonal + shift)).nan_to_num_(0, 0)

        def solve(gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
            return conjugate_gradient(
                lambda vector: model.product(vector).addcmul_(shift, vector) * mask,
                model.chosen(gradient, rows) * mask,
                tolerance=_TOLERANCE,
                max_iter=min(2 * len(shift) + 10, _MAX_ITER),
                preconditioner=None if scale is None else scale.mul,
            ).step

        return solve
