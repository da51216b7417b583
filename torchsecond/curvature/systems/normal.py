"""Solves the damped system by the Cholesky factor of JᵀJ + diag(shift): the normal equations.

This suits a J with more rows than columns. Forming JᵀJ squares J's condition number, so a small
shift can be lost in rounding. Three ways are tried, cheapest first, until one is accurate enough:

1. Cholesky in float32, if a rough step will do, the shift exceeds float32's rounding, and the shift
   and the gradient lie within float32's range.
2. Cholesky in the parameters' dtype.
3. QR of J.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchsecond.curvature.systems.precision import LARGEST_FOR_FLOAT32, SMALLEST_FOR_FLOAT32
from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.curvature.systems.qr import FEW_PARAMETERS, QRSystem
from torchsecond.jacobian.normal_matrix import upper_normal_matrix
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.rounding import (
    LARGE_SYSTEM_PIVOT_ROUNDINGS,
    SMALL_SYSTEM_PIVOT_EPSILON_POWER,
)
from torchsecond.linalg.symmetric import cholesky_solve, unchecked_shifted_cholesky
from torchsecond.linalg.vectors import read

# Below this many parameters, converting J costs more than float32 saves.
_MIN_PARAMETERS_FOR_FLOAT32 = 400
# For a rough step, a dtype is tried only if its rounding of each diagonal entry of JᵀJ is below
# this share of the shift there. Otherwise the matrix would probably be formed in vain.
_MAX_ROUNDING_TO_SHIFT_RATIO = 0.1


class NormalSystem:
    """A `System` that keeps JᵀJ for each dtype in which it has been needed."""

    is_iterative = False

    def __init__(self, model: Linearisation[StoredJacobian]) -> None:
        self._model = model
        self._qr = QRSystem(model)
        self._normal_matrices: dict[torch.dtype, Tensor] = {}

    def diagonal(self) -> Tensor:
        return self._normal_matrix(self._model.gradient.dtype).diagonal()

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
        for dtype in self._dtypes_to_try(shift, rough):
            solver = self._factor_by_cholesky(self._normal_matrix(dtype), shift.to(dtype), free)
            if solver is not None:
                return solver
        return self._qr.factor(shift, free)

    def _normal_matrix(self, dtype: torch.dtype) -> Tensor:
        """The upper triangle of JᵀJ, as (n, n), in float32 or in the parameters' dtype."""
        if dtype not in self._normal_matrices:
            model = self._model
            jacobian = model.jacobian
            if dtype is not model.gradient.dtype:
                jacobian = jacobian.in_float32()
            upper = upper_normal_matrix(jacobian, model.gradient.to(dtype))
            self._normal_matrices[dtype] = model.objective.ranks.mean(upper)
        return self._normal_matrices[dtype]

    @cached_property
    def _estimated_diagonal(self) -> Tensor:
        return self._model.objective.ranks.mean(self._model.jacobian.rough_squares())

    def _dtypes_to_try(self, shift: Tensor, rough: bool) -> list[torch.dtype]:
        """The dtypes for Cholesky's factorisation, cheapest first. There may be none."""
        full = shift.dtype
        if not rough or len(shift) < _MIN_PARAMETERS_FOR_FLOAT32 or full in self._normal_matrices:
            return [full]
        diagonal_to_shift, least_shift, gradient_size = read(
            (self._estimated_diagonal / shift).max(), shift.min(), self._model.gradient.abs().max()
        )
        # A matrix that overflows fails to factor. But one that underflows, or a gradient that is
        # out of range, would give a wrong step with no sign of it.
        fits_float32 = (
            least_shift > SMALLEST_FOR_FLOAT32
            and SMALLEST_FOR_FLOAT32 < gradient_size < LARGEST_FOR_FLOAT32
        )
        candidates = [full]
        if fits_float32 and full is not torch.float32:
            candidates = [torch.float32, full]
        return [
            dtype
            for dtype in candidates
            if diagonal_to_shift * torch.finfo(dtype).eps < _MAX_ROUNDING_TO_SHIFT_RATIO
        ]

    def _factor_by_cholesky(
        self, upper: Tensor, shift: Tensor, free: Tensor | None
    ) -> Solver | None:
        """A solver in the dtype of `upper`. None if the factor fails or is too inaccurate."""
        model = self._model
        size = len(shift)
        if free is not None:
            upper = upper * free * free[:, None]
        diagonal = upper.diagonal() + shift
        # A row that is all zeros gets a 1 on the diagonal.
        is_empty = diagonal == 0
        factor, failed = unchecked_shifted_cholesky(upper, shift.masked_fill(is_empty, 1))

        epsilon = torch.finfo(shift.dtype).eps
        if size <= FEW_PARAMETERS:
            min_pivot = epsilon**SMALL_SYSTEM_PIVOT_EPSILON_POWER
        else:
            min_pivot = LARGE_SYSTEM_PIVOT_ROUNDINGS * epsilon
        # A pivot that is a small share of its diagonal entry has lost digits to cancellation.
        relative_pivots = factor.diagonal()[:size].square() / diagonal.masked_fill(is_empty, 1)
        # The two tests are joined on the device, so that they take one wait.
        is_accurate = (failed == 0) & (relative_pivots.min() >= min_pivot)
        if not is_accurate:
            return None

        # One product with this both negates a gradient and clears the coordinates that are held.
        negated_mask = -1 if free is None else -free.to(shift.dtype)

        def solve(gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
            right_side = model.total_gradient(gradient, rows) * negated_mask
            return cholesky_solve(factor, right_side.to(factor)).to(model.gradient)

        return solve
