"""By Cholesky's factor of JJᵀ, for more parameters than rows.

With the shift written as λ/w in each coordinate and W = diag(w), Woodbury's identity gives the step for the gradient
Jᵀr as s = −WJᵀd, where the dual vector d solves (JWJᵀ + λI)d = r. The matrix JWJᵀ is the *kernel*.
Where the shift is the same in every coordinate, `weights` is None.
"""

from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.systems.precision import equal_to_rounding, suits_float32
from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.jacobian.kernel import column_blocks, upper_kernel
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.least_squares import triangular_factor
from torchsecond.linalg.symmetric import cholesky_solve, shifted_cholesky
from torchsecond.linalg.vectors import read

# With more parameters for each row than this, QR costs so much more than JJᵀ that more damping is the remedy.
_MOST_QR_ASPECT = 8
# A shift of zero cannot be inverted. It is raised by this many times the rounding in the trace.
_SHIFT_IN_PLACE_OF_ZERO = 100
# With fewer rows, the refinement costs more than float32 saves.
_LEAST_ROWS_FOR_FLOAT32 = 500
# While λ is above this share of the trace, a solve in float32 has two digits or more, and a refinement doubles them.
_LEAST_DAMPING_FOR_FLOAT32 = 3e-6


class _Kernel(NamedTuple):
    weights: Tensor | None
    upper: Tensor
    """The upper triangle of JWJᵀ."""


class KernelSystem:
    """Keeps the kernel for as long as only λ changes.

    Args:
        may_approximate: allow a factor in float32 where the damping hides its rounding.
    """

    is_iterative = False

    def __init__(self, model: Linearisation[StoredJacobian], may_approximate: bool) -> None:
        self._model = model
        self._may_approximate = may_approximate
        self._kernel: _Kernel | None = None

    def diagonal(self) -> Tensor:
        total = torch.zeros_like(self._model.gradient)
        for block in self._model.jacobian.blocks():
            total += block.square().sum(0)
        return total

    def factor(self, shift: Tensor, free: Tensor | None, rough: bool = False) -> Solver | None:
        damping, largest = read(*shift.aminmax())
        if damping == largest and free is None:
            return self.factor_uniform(damping)
        if damping == 0:
            damping = self._shift_in_place_of_zero()
            shift = shift + damping
        weights = damping / shift
        if free is not None:
            weights = weights * free
        return self._factor(damping, weights, may_narrow=free is None)

    def factor_uniform(self, shift: float) -> Solver | None:
        """As `factor`, for the same shift in every coordinate and no bounds. It waits for the device once less."""
        return self._factor(shift or self._shift_in_place_of_zero(), None, may_narrow=True)

    def _shift_in_place_of_zero(self) -> float:
        trace = float(self._model.jacobian.rough_squares().sum())
        return _SHIFT_IN_PLACE_OF_ZERO * torch.finfo(self._model.gradient.dtype).eps * trace or 1.0

    def _factor(self, damping: float, weights: Tensor | None, may_narrow: bool) -> Solver | None:
        model = self._model
        jacobian = model.jacobian
        if may_narrow and self._suits_float32(weights, damping):
            factor = shifted_cholesky(self._upper(weights, torch.float32), damping)
            if factor is not None:
                return _DualSolver(model, weights, damping, factor, refines=True)
        factor = shifted_cholesky(self._upper(weights, model.gradient.dtype), damping)
        if factor is not None:
            return _DualSolver(model, weights, damping, factor, refines=False)
        if len(model.gradient) > _MOST_QR_ASPECT * jacobian.rows:
            return None

        # QR gives the same factor from J itself, and so without squaring its condition.
        shift_rows = torch.full_like(model.residual, damping**0.5).diag()
        blocks = chain(column_blocks(jacobian, jacobian.layered, weights), [shift_rows])
        factor = triangular_factor(blocks, jacobian.rows, model.gradient).mT
        # The dual vector is then huge, and one refinement takes its rounding out of the step.
        return _DualSolver(model, weights, damping, factor, refines=True)

    def _suits_float32(self, weights: Tensor | None, damping: float) -> bool:
        model = self._model
        dtype = model.gradient.dtype
        if not self._may_approximate or dtype is torch.float32:
            return False
        # A gradient that is not Jᵀr is solved for by a difference, which needs all the digits.
        # Corrections and accelerations are such gradients too, but need only be roughly right.
        if model.has_remainder or model.jacobian.rows < _LEAST_ROWS_FOR_FLOAT32:
            return False
        if self._kernel is not None and self._kernel.upper.dtype is dtype:
            return False
        trace = float(_weighted(model.jacobian.rough_squares(), weights).sum())
        return suits_float32(damping, trace, _LEAST_DAMPING_FOR_FLOAT32)

    def _upper(self, weights: Tensor | None, dtype: torch.dtype) -> Tensor:
        known = self._kernel
        if known is not None and known.upper.dtype is dtype and _are_alike(known.weights, weights):
            return known.upper
        jacobian = self._model.jacobian
        if dtype is not self._model.gradient.dtype:
            jacobian = jacobian.in_float32()
        self._kernel = _Kernel(
            weights, upper_kernel(jacobian, None if weights is None else weights.to(dtype))
        )
        return self._kernel.upper


def _are_alike(weights: Tensor | None, others: Tensor | None) -> bool:
    if weights is None or others is None:
        return weights is others
    return equal_to_rounding(weights, others)


def _weighted(vector: Tensor, weights: Tensor | None) -> Tensor:
    return vector if weights is None else vector * weights


class _DualSolver:
    """A `Solver` from the lower triangular factor of JWJᵀ + λI. With `refines`, it refines each step once."""

    def __init__(
        self,
        model: Linearisation[StoredJacobian],
        weights: Tensor | None,
        damping: float,
        factor: Tensor,
        refines: bool,
    ) -> None:
        self._model = model
        self._weights = weights
        self._damping = damping
        self._factor = factor
        self._refines = refines

    def __call__(self, gradient: Tensor | None = None, rows: Tensor | None = None) -> Tensor:
        model = self._model
        if gradient is None and rows is None and model.has_remainder:
            gradient = model.remainder
            rows = model.residual
        if gradient is None:
            return self._step_for(model.residual if rows is None else rows)
        # The damping alone would answer `gradient` with −shifted. The rest of the step makes up for its image.
        shifted = _weighted(gradient, self._weights) / self._damping
        image = model.jacobian.times(shifted)
        return self._step_for(-image if rows is None else rows - image) - shifted

    def _step_for(self, rows: Tensor) -> Tensor:
        jacobian = self._model.jacobian
        dual = self._dual(rows)
        step = _weighted(jacobian.transposed(-dual), self._weights)
        if self._refines:
            change = self._dual(rows + jacobian.times(step) - self._damping * dual)
            step -= _weighted(jacobian.transposed(change), self._weights)
        return step

    def _dual(self, rows: Tensor) -> Tensor:
        """(JWJᵀ + λI)⁻¹u."""
        if self._factor.dtype is rows.dtype:
            return cholesky_solve(self._factor, rows)
        size = (
            rows.abs().max().clamp_min(torch.finfo(rows.dtype).tiny)
        )  # The rows may be outside float32's range.
        return (
            cholesky_solve(self._factor, (rows / size).to(self._factor.dtype)).to(rows.dtype) * size
        )
