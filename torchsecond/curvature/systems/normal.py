"""By Cholesky's factor of JᵀJ, for more rows than parameters."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.curvature.systems.qr import FEW_PARAMETERS, QRSystem
from torchsecond.jacobian.normal_matrix import upper_normal_matrix
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.symmetric import cholesky_solve, shifted_cholesky


class NormalSystem:
    """Where the factor has lost too many digits, QR takes over."""

    def __init__(self, model: Linearisation[StoredJacobian]) -> None:
        self._model, self._qr = model, QRSystem(model)

    @cached_property
    def _upper(self) -> Tensor:
        return self._model.objective.ranks.mean(upper_normal_matrix(self._model.jacobian, self._model.gradient))

    def diagonal(self) -> Tensor:
        return self._upper.diagonal()

    def factor(self, shift: Tensor, free: Tensor | None) -> Solver | None:
        matrix = self._upper if free is None else self._upper * free * free[:, None]
        diagonal = matrix.diagonal() + shift
        unused = diagonal == 0
        if (factor := shifted_cholesky(matrix, shift + unused)) is not None:
            epsilon = torch.finfo(shift.dtype).eps
            least_pivot = math.sqrt(epsilon) if len(shift) <= FEW_PARAMETERS else 30 * epsilon
            if (factor.diagonal()[: len(shift)].square() / (diagonal + unused)).min() >= least_pivot:
                mask = -1 if free is None else -free.to(shift.dtype)
                return lambda gradient=None, rows=None: cholesky_solve(
                    factor, self._model.chosen(gradient, rows) * mask
                )
        return self._qr.factor(shift, free)
