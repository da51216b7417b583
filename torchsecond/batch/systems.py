"""Solves H·x = b for each problem's own symmetric H, in the variables that its bounds leave free.

Each H is first scaled to a unit diagonal, so that the variables' units do not matter. A dense H is
factored. One that is known only by its products is solved with by conjugate gradients.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.linalg.vectors import random_like

Products = Callable[[Tensor], Tensor]
"""Maps (problems, P) to each problem's H times its row."""

# An eigenvalue of the scaled H is *flat*, or mere rounding, if its magnitude is below the product
# of this, P, and the relative error of H's entries.
_FLAT_IN_ERRORS = 10
# The least Cholesky pivot only bounds the least eigenvalue from above. So H counts as definite only
# if that pivot is this many times a flat eigenvalue.
_PIVOT_MARGIN = 1000
# The sizes of H's rows are estimated in this many sweeps, of this many products each. They serve
# only as a preconditioner, so a rough estimate is enough.
_SWEEPS = 2
_PROBES = 3


class Solution(NamedTuple):
    x: Tensor
    """(problems, P), zero in the variables that are not free."""
    negative_curvature: Tensor
    """(problems, P): a direction that clearly curves downwards, or zeros."""
    is_definite: Tensor
    """(problems,): whether H is clearly positive definite, as far as the solve has seen it."""


def dot(first: Tensor, second: Tensor) -> Tensor:
    """Each problem's inner product, from two (problems, P) to (problems,)."""
    return (first * second).sum(1)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each problem's matrix times its vector."""
    return (vectors[:, None] @ matrices.mT)[:, 0]


def _units(sizes: Tensor, free: Tensor) -> Tensor:
    """The factors 1/√size that scale H. Zero for a variable that is held, or has no curvature."""
    return torch.where(free & (sizes > 0), sizes.rsqrt(), 0)


class DenseSystems:
    """Solves with each H as a matrix: by Cholesky if it is clearly definite, else by eigenvalues.

    Each eigenvalue is replaced by its magnitude, so that Newton's step goes downhill.

    Args:
        matrices: (problems, P, P).
        free: (problems, P), the variables to solve for.
        error: the relative error of the matrices' entries.
        least_sizes: (problems, P), the curvature to scale a variable by if its own is less.
        drops_flat: give no part of x along a direction without curvature, in place of a huge one.

    Attributes:
        diagonal: (problems, P), the magnitudes of H's diagonal.
    """

    def __init__(
        self, matrices: Tensor, free: Tensor, error: float, least_sizes: Tensor, drops_flat: bool
    ) -> None:
        matrices = matrices.nan_to_num(0, 0, 0)
        self.diagonal = matrices.diagonal(0, 1, 2).abs()
        units = _units(torch.maximum(self.diagonal, least_sizes), free)
        scaled = (matrices * units[:, None]).mul_(units[..., None]).nan_to_num_(0, 0, 0)
        # A variable that is left out gets a row of the identity.
        scaled.diagonal(0, 1, 2).masked_fill_(units == 0, 1)
        size = free.shape[1]
        flat = _FLAT_IN_ERRORS * size * error

        # The inverse is WWᵀ, where W is `roots`.
        factors, failures = torch.linalg.cholesky_ex(scaled)
        least_pivot = factors.diagonal(0, 1, 2).square().amin(1)
        # Without the cap, in float32 the margin would leave hardly any matrix definite.
        required_pivot = min(_PIVOT_MARGIN * flat, error**0.5)
        self._is_definite = (failures == 0) & (least_pivot > required_pivot)
        identity = torch.eye(size, dtype=scaled.dtype, device=scaled.device)
        roots = torch.linalg.solve_triangular(factors, identity, upper=False).mT
        downhill = torch.zeros_like(units)

        doubtful = (~self._is_definite).nonzero()[:, 0]
        if len(doubtful):
            values, vectors = torch.linalg.eigh(scaled[doubtful])
            weights = values.abs().clamp_min(flat).rsqrt()
            if drops_flat:
                weights = weights * (values.abs() > flat)
            roots[doubtful] = vectors * weights[:, None]
            # A negative eigenvalue counts only if it shows in the first half of the digits.
            curves_down = values[:, 0] < -(error**0.5) * values.abs().amax(1)
            downhill[doubtful] = vectors[:, :, 0] * curves_down[:, None]
        self._roots = roots * units[..., None]
        self._negative_curvature = downhill * units

    def solve(self, right_sides: Tensor) -> Solution:
        x = times(self._roots, times(self._roots.mT, right_sides))
        return Solution(x, self._negative_curvature, self._is_definite)


class IterativeSystems:
    """Solves by conjugate gradients, with each H known only by its products.

    Each problem stops by itself: once it is solved, or at a direction that does not curve up.

    Args:
        free, least_sizes: as for `DenseSystems`.
        tolerance: on the residual, relative to the right side.

    Attributes:
        diagonal: (problems, P), an estimate that stands in for H's diagonal.
    """

    def __init__(
        self,
        products: Products,
        free: Tensor,
        least_sizes: Tensor,
        tolerance: float,
        max_products: int,
    ) -> None:
        self._products = products
        self._tolerance = tolerance
        self._max_products = max_products
        self.diagonal = _estimated_diagonal(products, free.to(least_sizes.dtype))
        self._units = _units(torch.maximum(self.diagonal, least_sizes), free)

    def solve(self, right_sides: Tensor) -> Solution:
        """Here `is_definite` also says that the tolerance was met."""
        units = self._units
        residual = units * right_sides
        # With a largest entry of 1, the squares can neither overflow nor underflow.
        size = residual.abs().amax(1, keepdim=True).clamp_min(torch.finfo(units.dtype).tiny)
        residual = residual / size
        square = dot(residual, residual)
        target = self._tolerance**2 * square
        x = torch.zeros_like(residual)
        downhill = torch.zeros_like(residual)
        direction = residual
        is_going = square > 0

        for iteration in range(self._max_products):
            if not is_going.any():
                break
            image = units * self._products(units * direction)
            curvature = dot(direction, image)
            lacks_curvature = is_going & ~(curvature > 0)
            rounding = torch.finfo(units.dtype).eps ** 0.5 * dot(direction, direction)
            curves_down = lacks_curvature & (curvature < -rounding)
            downhill = torch.where(curves_down[:, None], direction, downhill)
            if iteration == 0:  # With no curvature to go by, fall back on the right side itself.
                x = direction * lacks_curvature[:, None]
            is_going = is_going & ~lacks_curvature

            length = torch.where(is_going, square / curvature, 0)[:, None]
            x = x + length * direction
            residual = torch.where(is_going[:, None], residual - length * image, residual)
            last_square = square
            square = dot(residual, residual)
            is_going = is_going & (square > target)
            share = torch.where(is_going, square / last_square, 0)[:, None]
            direction = residual + share * direction
        return Solution(units * x * size, units * downhill, square <= target)


def _estimated_diagonal(products: Products, free: Tensor) -> Tensor:
    """The diagonal D for which the rows of D^(−1/2)·H·D^(−1/2) have a length of about 1.

    A row's product with a standard normal probe has about the row's length. Each sweep measures
    that under the last sweep's scaling. All problems get the same probes, so that none depends on
    its place in the batch. `free` is (problems, P), with 1 for a free variable and otherwise 0.
    """
    units = free
    sizes = torch.zeros_like(free)
    for sweep in range(_SWEEPS):
        probes = [random_like(free[0], sweep * _PROBES + index) for index in range(_PROBES)]
        images = torch.stack([products(units * probe) for probe in probes])
        sizes = (images.abs().mean(0) / units).nan_to_num(0, 0, 0)
        units = _units(sizes, free > 0)
    return sizes
