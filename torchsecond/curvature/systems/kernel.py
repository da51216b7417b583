"""Solves the damped system by the Cholesky factor of JJᵀ, for a J with fewer rows than columns.

Let λ be the least entry of the shift, write the shift as λ/w in each coordinate, and let
W = diag(w). The (m, m) matrix JWJᵀ is the *kernel*. By Woodbury's identity,

    the step for the gradient Jᵀu is s = −WJᵀd, where the *dual* vector d solves (JWJᵀ + λI)d = u;
    the step for c + Jᵀu is the step for Jᵀ(u − JWc/λ), less Wc/λ.

A coordinate that is not free has w = 0. Where w is 1 in every coordinate, `weights` is None.

The factor comes from the first of these that works: Cholesky in float32, if λ is large enough;
Cholesky in the parameters' dtype; QR. With the first and the last, each step is refined once.
"""

from itertools import chain
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.systems.precision import equal_to_rounding, suits_float32
from torchsecond.curvature.systems.protocol import Linearisation, Solver
from torchsecond.jacobian.kernel import column_blocks, upper_kernel, upper_kernel_by_neuron
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.least_squares import triangular_factor
from torchsecond.linalg.rounding import KERNEL_ZERO_SHIFT_ROUNDINGS
from torchsecond.linalg.symmetric import cholesky_solve, shifted_cholesky
from torchsecond.linalg.vectors import read

# With more columns for each row than this, QR costs so much more than JJᵀ that it is not tried. The
# caller raises the damping instead.
_MAX_COLUMNS_PER_ROW_FOR_QR = 8
# With fewer rows, the refinement costs more than float32 saves.
_MIN_ROWS_FOR_FLOAT32 = 500
# While λ is above this share of the trace, a solve in float32 has two correct digits or more, and a
# refinement doubles them.
_MIN_DAMPING_FOR_FLOAT32 = 3e-6


class _Kernel(NamedTuple):
    """A kernel, and the w that it was formed with."""

    weights: Tensor | None
    upper: Tensor
    """The upper triangle of JWJᵀ."""


class KernelSystem:
    """A `System` for one process. It keeps the kernel for as long as only λ changes.

    Args:
        may_approximate: allow a factor in float32 while λ is well above its rounding.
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
        return self._factor(damping, weights, may_use_float32=free is None)

    def factor_uniform(self, shift: float) -> Solver | None:
        """As `factor`, for one shift in all coordinates and no bounds. It saves a device read."""
        if shift == 0:
            shift = self._shift_in_place_of_zero()
        return self._factor(shift, None, may_use_float32=True)

    def factor_by_neuron(self, ridge: float, damping: float, scale: Tensor) -> Solver | None:
        """As `factor`, for the shift ridge + damping·scale, with a scale from `jacobian.neurons`.

        The identities above hold for any λ with a positive w, so λ is the shift at a scale of 1.
        """
        # This is λ/shift, written so that it is exactly 1 where the scale is.
        weights = (1 + (scale - 1) * (damping / (ridge + damping))).reciprocal_()
        kernel = self._last_kernel_if_same(weights, weights.dtype)
        if kernel is None:
            kernel = _Kernel(weights, upper_kernel_by_neuron(self._model.jacobian, weights))
            self._kernel = kernel
        return self._factor_in_full_precision(kernel.upper, ridge + damping, weights)

    def _shift_in_place_of_zero(self) -> float:
        trace = float(self._model.jacobian.rough_squares().sum())
        shift = KERNEL_ZERO_SHIFT_ROUNDINGS * torch.finfo(self._model.gradient.dtype).eps * trace
        return shift or 1.0  # If J is zero, any positive shift serves.

    def _factor(
        self, damping: float, weights: Tensor | None, may_use_float32: bool
    ) -> Solver | None:
        """Factor JWJᵀ + λI, with λ = `damping`. None if that needs a larger λ."""
        model = self._model
        if may_use_float32 and self._suits_float32(weights, damping):
            factor = shifted_cholesky(self._upper(weights, torch.float32), damping)
            if factor is not None:
                return _DualSolver(model, weights, damping, factor, refines=True)
        upper = self._upper(weights, model.gradient.dtype)
        return self._factor_in_full_precision(upper, damping, weights)

    def _factor_in_full_precision(
        self, upper: Tensor, damping: float, weights: Tensor | None
    ) -> Solver | None:
        """As `_factor`, given the upper triangle of JWJᵀ in the parameters' dtype."""
        model = self._model
        jacobian = model.jacobian
        factor = shifted_cholesky(upper, damping)
        if factor is not None:
            return _DualSolver(model, weights, damping, factor, refines=False)
        if len(model.gradient) > _MAX_COLUMNS_PER_ROW_FOR_QR * jacobian.rows:
            return None

        # QR gives the same factor from J itself, and so without squaring its condition number.
        shift_rows = torch.full_like(model.residual, damping**0.5).diag()
        blocks = chain(column_blocks(jacobian, jacobian.layered, weights), [shift_rows])
        factor = triangular_factor(blocks, jacobian.rows, model.gradient).mT
        # With so small a λ the dual vector is huge. Refining removes its rounding from the step.
        return _DualSolver(model, weights, damping, factor, refines=True)

    def _suits_float32(self, weights: Tensor | None, damping: float) -> bool:
        """Whether a factor in float32 would be both accurate enough and faster."""
        model = self._model
        dtype = model.gradient.dtype
        if not self._may_approximate or dtype is torch.float32:
            return False
        # A gradient that is not Jᵀr is solved for by a difference, which needs all the digits.
        # Corrections and accelerations are such gradients too, but need only be roughly right.
        if model.has_remainder or model.jacobian.rows < _MIN_ROWS_FOR_FLOAT32:
            return False
        if self._kernel is not None and self._kernel.upper.dtype is dtype:
            return False  # The kernel has already been formed in full precision.
        trace = float(_weighted(model.jacobian.rough_squares(), weights).sum())
        return suits_float32(damping, trace, _MIN_DAMPING_FOR_FLOAT32)

    def _last_kernel_if_same(self, weights: Tensor | None, dtype: torch.dtype) -> _Kernel | None:
        """The last kernel, if it was formed with these weights and in this dtype."""
        last = self._kernel
        if last is not None and last.upper.dtype is dtype and _are_equal(last.weights, weights):
            return last
        return None

    def _upper(self, weights: Tensor | None, dtype: torch.dtype) -> Tensor:
        """The upper triangle of JWJᵀ, as (m, m). The last one is reused if it matches."""
        last = self._last_kernel_if_same(weights, dtype)
        if last is not None:
            return last.upper
        jacobian = self._model.jacobian
        if dtype is not self._model.gradient.dtype:
            jacobian = jacobian.in_float32()
        converted_weights = None if weights is None else weights.to(dtype)
        self._kernel = _Kernel(weights, upper_kernel(jacobian, converted_weights))
        return self._kernel.upper


def _are_equal(weights: Tensor | None, others: Tensor | None) -> bool:
    if weights is others:
        return True
    if weights is None or others is None:
        return False
    return equal_to_rounding(weights, others)


def _weighted(vector: Tensor, weights: Tensor | None) -> Tensor:
    return vector if weights is None else vector * weights


class _DualSolver:
    """A `Solver` that works through the dual vector.

    Args:
        factor: the lower triangular factor of JWJᵀ + λI. It may be float32.
        refines: apply one round of iterative refinement to each step.
    """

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
        scaled_gradient = _weighted(gradient, self._weights) / self._damping  # Wc/λ.
        image = model.jacobian.times(scaled_gradient)
        rows = -image if rows is None else rows - image
        return self._step_for(rows) - scaled_gradient

    def _step_for(self, rows: Tensor) -> Tensor:
        """The step (n,) for the gradient Jᵀu, with u = `rows`."""
        jacobian = self._model.jacobian
        dual = self._dual(rows)
        step = _weighted(jacobian.transposed(-dual), self._weights)
        if self._refines:
            # u + Js − λd is the residual of the dual system, computed from J in full precision.
            change = self._dual(rows + jacobian.times(step) - self._damping * dual)
            step -= _weighted(jacobian.transposed(change), self._weights)
        return step

    def _dual(self, rows: Tensor) -> Tensor:
        """(JWJᵀ + λI)⁻¹u."""
        if self._factor.dtype is rows.dtype:
            return cholesky_solve(self._factor, rows)
        # u may lie outside float32's range, so it is scaled to a largest entry of 1.
        size = rows.abs().max().clamp_min(torch.finfo(rows.dtype).tiny)
        scaled_dual = cholesky_solve(self._factor, (rows / size).to(self._factor.dtype))
        return scaled_dual.to(rows.dtype) * size
