"""By conjugate gradients, which need only products."""

from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.jacobian.protocol import Jacobian
from torchsecond.linalg.conjugate_gradient import Operator, conjugate_gradient

_TOLERANCE = 1e-2
_MAX_ITER = 250


def iterate(
    model: Linearisation[Jacobian],
    shift: Tensor,
    free: Tensor | None,
    gradient: Tensor,
    preconditioner: Operator | None,
) -> Tensor:
    mask = 1 if free is None else free
    return conjugate_gradient(
        lambda vector: model.product(vector).addcmul_(shift, vector) * mask,
        gradient * mask,
        tolerance=_TOLERANCE,
        max_iter=min(2 * len(shift) + 10, _MAX_ITER),
        preconditioner=preconditioner,
    ).step


class IterativeSystem:
    """Preconditioned by the diagonal, which suits sparse rows."""

    is_iterative = True

    def __init__(self, model: Linearisation[Jacobian], diagonal: Tensor) -> None:
        self._model, self._diagonal = model, diagonal

    def diagonal(self) -> Tensor:
        return self._diagonal

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver:
        model, scale = self._model, (1 / (self._diagonal + shift)).nan_to_num_(0, 0)
        return lambda gradient=None, rows=None: iterate(
            model, shift, free, model.chosen(gradient, rows), scale.mul
        )
