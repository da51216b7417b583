"""Dense symmetric matrices that may be indefinite: their factors, and their quadratic models."""

from functools import cached_property

import torch
from torch import Tensor

from torchsecond.linalg.conjugate_gradient import TruncatedSolution
from torchsecond.linalg.least_squares import PANEL_WIDTH, padded_size, panels
from torchsecond.linalg.rounding import (
    HARD_CASE_EPSILON_POWER,
    SEMIDEFINITE_PIVOT_ROUNDINGS,
    SEMIDEFINITE_SHIFT_ROUNDINGS,
    TRUST_REGION_SHIFT_EPSILON_POWER,
)
from torchsecond.linalg.vectors import norm, read

# Up to this size, one copy of a whole matrix is faster than several that cover only its triangle.
_MAX_SIZE_TO_COPY_WHOLE = 4 * PANEL_WIDTH
# The factor between the shifts that `modified_cholesky` tries. A smaller one takes more
# factorisations, and a larger one overshoots the least shift by more.
_SHIFT_GROWTH = 4

# Newton's method for the trust region's shift usually needs five iterations. This is a safeguard.
_MAX_SHIFT_ITERATIONS = 50
# A step whose length is within this share of the radius counts as on the boundary.
_RADIUS_TOLERANCE = 0.001


def cholesky(matrix: Tensor) -> Tensor | None:
    """The lower Cholesky factor, or None if the matrix is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed else factor


def shifted_cholesky(upper: Tensor, shift: Tensor | float) -> Tensor | None:
    """As `unchecked_shifted_cholesky`, but returns just the factor, or None if it failed."""
    factor, failed = unchecked_shifted_cholesky(upper, shift)
    return None if failed else factor


def unchecked_shifted_cholesky(upper: Tensor, shift: Tensor | float) -> tuple[Tensor, Tensor]:
    """Factor A + diag(shift), with one copy of A and no wait for the device.

    Args:
        upper: (n, n), with A in its upper triangle. The rest is ignored.
        shift: a number, or (n,).

    Returns:
        The lower Cholesky factor, and a scalar on the device that is not zero if the factorisation
        failed. The factor may be larger than (n, n), padded with an identity block for speed.
        `cholesky_solve` accepts that.
    """
    size = len(upper)
    padded = padded_size(size, upper)
    work = upper.new_empty(padded, padded)
    row_panels = panels(size) if size > _MAX_SIZE_TO_COPY_WHOLE else [slice(0, size)]
    for rows in row_panels:
        work[rows, rows.start : size] = upper[rows, rows.start :]
    work.diagonal()[:size].add_(shift)
    if padded > size:
        work[:, size:] = 0
        work.diagonal()[size:] = 1
    # The transpose is a lower triangle in LAPACK's column-major layout, so it is factored in place.
    failed = upper.new_empty((), dtype=torch.int32)
    torch.linalg.cholesky_ex(work.mT, out=(work.mT, failed))
    return work.mT, failed


def cholesky_solve(factor: Tensor, vector: Tensor) -> Tensor:
    """(LLᵀ)⁻¹v as (n,), for a lower triangular L that is (n, n) or padded beyond that."""
    size = len(vector)
    padding = len(factor) - size
    if padding:
        vector = torch.nn.functional.pad(vector, (0, padding))
    # Two triangular solves, because torch.cholesky_solve copies the factor.
    forward = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, forward, upper=True)[:size, 0]


def inflation(matrix: Tensor, factor: Tensor) -> Tensor:
    """The variance inflation factors Aᵢᵢ·(A⁻¹)ᵢᵢ, as (n,), given A and its Cholesky factor L."""
    size = len(matrix)
    inverse_diagonal = matrix.new_empty(size)
    # (A⁻¹)ᵢᵢ is the squared norm of column i of L⁻¹. That matrix is lower triangular, so each panel
    # of its columns needs only the trailing block of L.
    for span in panels(size):
        identity_columns = torch.eye(
            size - span.start, span.stop - span.start, dtype=factor.dtype, device=factor.device
        )
        trailing_block = factor[span.start :, span.start :]
        columns = torch.linalg.solve_triangular(trailing_block, identity_columns, upper=False)
        inverse_diagonal[span] = columns.square_().sum(0)
    return inverse_diagonal * matrix.diagonal()


def plus_diagonal(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    """A + diag(diagonal), as a new matrix."""
    total = matrix.clone()
    total.diagonal().add_(diagonal)
    return total


def modified_cholesky(matrix: Tensor, weights: Tensor, guess: float) -> tuple[Tensor, float] | None:
    """Factor A, after adding a multiple of diag(weights) if it is not positive definite.

    The shift τ is 0 if A is positive definite. Otherwise it is raised from `guess` until
    A + τ·diag(weights) is. That matrix may be nearly singular, so twice the shift is applied.

    Returns:
        The Cholesky factor of A + 2τ·diag(weights), and τ. None if A is not finite, or if no shift
        works.
    """
    if not matrix.isfinite().all():
        return None
    factor = cholesky(matrix)
    if factor is not None:
        return factor, 0.0
    shift = guess
    while shift < torch.finfo(matrix.dtype).max:
        if cholesky(plus_diagonal(matrix, shift * weights)) is not None:
            factor = cholesky(plus_diagonal(matrix, 2 * shift * weights))
            return None if factor is None else (factor, shift)
        shift *= _SHIFT_GROWTH
    return None


def semidefinite_cholesky(matrix: Tensor) -> Tensor | None:
    """The Cholesky factor of a matrix that is positive semidefinite except for rounding.

    If the factorisation fails, the diagonal is raised in proportion until it succeeds. None if the
    matrix is not finite.
    """
    limits = torch.finfo(matrix.dtype)
    # A diagonal entry of zero needs a positive weight, and one whose shift does not underflow.
    weights = matrix.diagonal().clamp_min(limits.tiny**0.5)
    factored = modified_cholesky(matrix, weights, SEMIDEFINITE_SHIFT_ROUNDINGS * limits.eps)
    if factored is None:
        return None
    factor, _ = factored
    return factor


def semidefinite_root(blocks: Tensor) -> Tensor:
    """For small symmetric matrices A, (..., k, k), upper triangular R of the same shape.

    RᵀR = A wherever A is semidefinite. Elsewhere RᵀR keeps the positive part of A's diagonal, and
    as much of the rest as that allows: this is Cholesky's algorithm, with each entry clipped so
    that no later pivot turns negative. Unlike clipping eigenvalues, it does not depend on the units
    of the coordinates.
    """
    root = torch.zeros_like(blocks)
    # What the rows of R so far leave of each diagonal entry.
    pivots = blocks.diagonal(0, -2, -1).clamp_min(0)
    min_pivots = SEMIDEFINITE_PIVOT_ROUNDINGS * torch.finfo(blocks.dtype).eps * pivots
    for k in range(blocks.shape[-1]):
        row = blocks[..., k, k:] - (root[..., :k, k, None] * root[..., :k, k:]).sum(-2)
        bounds = pivots[..., k:].sqrt()
        has_pivot = pivots[..., k, None] > min_pivots[..., k, None]
        row = torch.where(has_pivot, row / bounds[..., :1], 0)
        row = row.clamp(-bounds, bounds)
        row[..., 0] = bounds[..., 0]
        root[..., k, k:] = row
        pivots[..., k:] = (pivots[..., k:] - row.square()).clamp_min(0)
    return root


def negative_curvature(matrix: Tensor, accuracy: float) -> Tensor | None:
    """A direction (n,) of negative curvature, or None if errors could explain all that there is.

    Args:
        accuracy: the relative error of the matrix's entries.
    """
    if not matrix.isfinite().all() or cholesky(matrix) is not None:
        return None
    # Equilibrate, so that large rows do not hide the curvature in small ones.
    scale = matrix.abs().amax(1).sqrt()
    scale = torch.where(scale > 0, 1 / scale, 0)
    eigenvalues, eigenvectors = torch.linalg.eigh(matrix * scale * scale[:, None])
    lowest, spectral_norm = read(eigenvalues[0], eigenvalues.abs().max())
    if lowest < -accuracy * spectral_norm:
        return eigenvectors[:, 0] * scale
    return None


class DenseQuadratic:
    """The model gᵀs + sᵀAs/2, minimised exactly within any radius (Moré and Sorensen 1983).

    The minimiser is s = −(A + σI)⁻¹g, with the least σ ≥ 0 for which A + σI is semidefinite and
    ‖s‖ ≤ radius. If σ = 0 does not serve, σ is found in the basis of A's eigenvectors. The
    factorisations are kept, so that a second radius costs little.

    Args:
        matrix: A, as (n, n).
        gradient: g, as (n,).
    """

    def __init__(self, matrix: Tensor, gradient: Tensor) -> None:
        self.matrix = matrix
        self.gradient = gradient

    @cached_property
    def _newton_step(self) -> Tensor | None:
        """−A⁻¹g, or None if A is not positive definite."""
        factor = cholesky(self.matrix)
        if factor is None:
            return None
        return -cholesky_solve(factor, self.gradient)

    @cached_property
    def _eigendecomposition(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.eigh(self.matrix.nan_to_num(0, 0, 0))

    def solve(self, radius: float) -> TruncatedSolution:
        """The minimiser among the steps with ‖s‖ ≤ radius."""
        step = self._newton_step
        if step is not None and norm(step) <= radius:
            return TruncatedSolution(step, -float(self.gradient @ step) / 2)
        return self._solve_by_eigenvectors(radius)

    def _solve_by_eigenvectors(self, radius: float) -> TruncatedSolution:
        """Find σ in the basis of A's eigenvectors, where sᵢ = −slopeᵢ / (eigenvalueᵢ + σ)."""
        eigenvalues, eigenvectors = self._eigendecomposition
        slopes = self.gradient @ eigenvectors
        lowest, spectral_norm = read(eigenvalues[0], eigenvalues.abs().max())
        limits = torch.finfo(eigenvalues.dtype)

        # `shift` is the part of σ beyond what makes A semidefinite. No component of the step may
        # exceed the radius by itself, which gives a first shift at or below the one sought.
        nonnegative = eigenvalues - min(lowest, 0.0)
        shift = max(
            float((slopes.abs() / radius - nonnegative).max()),
            limits.eps**TRUST_REGION_SHIFT_EPSILON_POWER * spectral_norm,
            limits.tiny,
        )
        # Newton's method on 1/‖s‖ = 1/radius approaches the root from below. Here `components` is
        # s/radius, `length` is its norm, and `rate` is −shift·length·d(length)/d(shift).
        for _ in range(_MAX_SHIFT_ITERATIONS):
            shifted = nonnegative + shift
            components = -slopes / shifted / radius
            length, rate = read(components.norm(), (components.square() * (shift / shifted)).sum())
            if not (length > 1 + _RADIUS_TOLERANCE and rate > 0):
                break
            shift *= 1 + (length - 1) * length * length / rate

        is_indefinite = lowest < -(limits.eps**HARD_CASE_EPSILON_POWER) * spectral_norm
        if length < 1 - _RADIUS_TOLERANCE and is_indefinite:
            # The "hard case": g has no part along the lowest eigenvector, so no shift reaches the
            # boundary. Extend the step along that eigenvector until it does.
            extended = (components[0].square() + 1 - length * length).sqrt()
            components[0] = torch.copysign(extended, components[0])
            length = 1.0

        components *= radius
        decrease = -float(components @ (slopes + eigenvalues * components / 2))
        on_boundary = length >= 1 - _RADIUS_TOLERANCE
        return TruncatedSolution(eigenvectors @ components, decrease, on_boundary=on_boundary)
