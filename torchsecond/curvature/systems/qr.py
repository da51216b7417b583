"""Solves the damped system by a QR factorisation of J, which does not square its condition number.

1. Once for each point, factor [J r]. With J = QR, that gives R and Qᵀr.
2. For each shift, minimise ‖Rs + Qᵀr‖²/2 + ‖√shift∘s‖²/2 + remainderᵀs. That is a least-squares
   problem with 2n rows, however many J has.

Q is not kept. So only the point's own residuals get the full accuracy, and any others enter as Jᵀu.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.least_squares import LeastSquaresSolver, triangular_factor
from torchsecond.linalg.rounding import QR_SHIFT_ROUNDINGS
from torchsecond.linalg.vectors import largest

# Up to this many parameters, the time of a QR factorisation is negligible.
FEW_PARAMETERS = 100
# With more parameters than this an SVD is too costly, and a singular J needs damping instead.
_MAX_PARAMETERS_FOR_SVD = 500


class QRSystem:
    """The fallback of `NormalSystem`, and the source of the covariance."""

    def __init__(self, model: Linearisation[StoredJacobian]) -> None:
        self._model = model

    @cached_property
    def triangle(self) -> Tensor:
        """The triangular factor of [J r], as (n + 1, n + 1). Its first n rows are [R Qᵀr]."""
        ranks = self._model.objective.ranks
        like = self._model.gradient
        size = len(like) + 1
        own_triangle = triangular_factor(self._augmented_blocks(), size, like)
        if ranks.count == 1:
            return own_triangle
        # The scaling makes RᵀR the mean of the ranks' JᵀJ.
        triangles = ranks.gather(own_triangle / math.sqrt(ranks.count))
        return triangular_factor(triangles, size, like)

    def _augmented_blocks(self) -> Iterator[Tensor]:
        """This rank's rows of [J r], a block at a time."""
        start = 0
        for block in self._model.jacobian.blocks():
            stop = start + len(block)
            yield torch.cat([block, self._model.residual[start:stop, None]], 1)
            start = stop

    def diagonal(self) -> Tensor:
        """The diagonal of JᵀJ."""
        return self.triangle[:, :-1].square().sum(0)

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
        """As `System.factor`."""
        model = self._model
        mask = 1 if free is None else free
        matrix = torch.cat([self.triangle[:-1, :-1] * mask, shift.sqrt().diag()])
        if not math.isfinite(largest(matrix)):
            return None
        may_use_svd = len(shift) <= _MAX_PARAMETERS_FOR_SVD
        if not may_use_svd:
            min_share = (QR_SHIFT_ROUNDINGS * torch.finfo(shift.dtype).eps) ** 2
            if not (shift > min_share * self.diagonal()).all():
                return None
        residual = torch.cat([self.triangle[:-1, -1], torch.zeros_like(shift)])
        least_squares = LeastSquaresSolver(matrix, residual, truncate=may_use_svd)

        def solve(gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
            if gradient is None and rows is None:
                return mask * least_squares.solve(model.remainder * mask, residual_weight=1)
            total = model.total_gradient(gradient, rows)
            return mask * least_squares.solve(total * mask, residual_weight=0)

        return solve
