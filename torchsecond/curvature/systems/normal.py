"""By Cholesky's factor of JᵀJ, for more rows than parameters."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.curvature.systems.qr import FEW_PARAMETERS, QRSystem
from torchsecond.jacobian.normal_matrix import upper_normal_matrix
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.symmetric import cholesky_solve, unchecked_shifted_cholesky

# Below this many parameters, converting J costs more than float32 saves.
_LEAST_ROUGH_PARAMETERS = 400
# The rounding in a diagonal entry, beside its shift, up to which a precision is tried.
_MOST_ROUNDING = 0.1


class NormalSystem:
    """Uses the cheapest of float32, the working precision and QR that keeps the shift clear of rounding."""

    is_iterative = False

    def __init__(self, model: Linearisation[StoredJacobian]) -> None:
        self._model, self._qr = model, QRSystem(model)
        self._uppers: dict[torch.dtype, Tensor] = {}

    def _upper(self, dtype: torch.dtype) -> Tensor:
        if dtype not in self._uppers:
            jacobian, like = self._model.jacobian, self._model.gradient
            upper = upper_normal_matrix(
                jacobian if dtype is like.dtype else jacobian.in_float32(), like.to(dtype)
            )
            self._uppers[dtype] = self._model.objective.ranks.mean(upper)
        return self._uppers[dtype]

    @cached_property
    def _rough_diagonal(self) -> Tensor:
        return self._model.objective.ranks.mean(self._model.jacobian.rough_squares())

    def diagonal(self) -> Tensor:
        return self._upper(self._model.gradient.dtype).diagonal()

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
        dtypes = [shift.dtype]
        if (
            rough
            and len(shift) >= _LEAST_ROUGH_PARAMETERS
            and not self._uppers.keys() & {shift.dtype}
        ):
            share = float((self._rough_diagonal / shift).max())
            dtypes = [
                dtype
                for dtype in (torch.float32, shift.dtype)
                if share * torch.finfo(dtype).eps < _MOST_ROUNDING
            ]
        solvers = (
            self._by_cholesky(self._upper(dtype), shift.to(dtype), free)
            for dtype in dict.fromkeys(dtypes)
        )
        return next(filter(None, solvers), None) or self._qr.factor(shift, free)

    def _by_cholesky(self, upper: Tensor, shift: Tensor, free: Tensor | None) -> Solver | None:
        model, epsilon = self._model, torch.finfo(shift.dtype).eps
        matrix = upper if free is None else upper * free * free[:, None]
        diagonal = matrix.diagonal() + shift
        unused = diagonal == 0
        factor, failed = unchecked_shifted_cholesky(matrix, shift + unused)
        least_pivot = math.sqrt(epsilon) if len(shift) <= FEW_PARAMETERS else 30 * epsilon
        pivots = factor.diagonal()[: len(shift)].square() / (diagonal + unused)
        if not (failed == 0) & (pivots.min() >= least_pivot):
            return None
        mask = -1 if free is None else -free.to(shift.dtype)
        return lambda gradient=None, rows=None: cholesky_solve(
            factor, (model.chosen(gradient, rows) * mask).to(factor)
        ).to(model.gradient)
