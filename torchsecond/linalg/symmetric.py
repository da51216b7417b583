"""Dense symmetric matrices that may be indefinite."""

import math
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.linalg.conjugate_gradient import TruncatedSolution
from torchsecond.linalg.least_squares import PANEL_WIDTH, padded_size, panels
from torchsecond.linalg.vectors import norm, read


def cholesky(matrix: Tensor) -> Tensor | None:
    """The lower Cholesky factor, or None if the matrix is not positive definite."""
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return None if failed else factor


def shifted_cholesky(upper: Tensor, shift: Tensor | float) -> Tensor | None:
    """As `cholesky`, of A + diag(shift), given the upper triangle of A."""
    factor, failed = unchecked_shifted_cholesky(upper, shift)
    return None if failed else factor


def unchecked_shifted_cholesky(upper: Tensor, shift: Tensor | float) -> tuple[Tensor, Tensor]:
    """The factor, and a scalar on the device that is not zero if the factorisation failed.

    It makes one copy, in LAPACK's layout. The factor may come bordered by an identity, which `cholesky_solve` takes.
    """
    size, padded = len(upper), padded_size(len(upper), upper)
    work = upper.new_empty(padded, padded)
    for rows in panels(size) if size > 4 * PANEL_WIDTH else [slice(0, size)]:
        work[rows, rows.start : size] = upper[rows, rows.start :]
    work.diagonal()[:size].add_(shift)
    if padded > size:
        work[:, size:] = 0
        work.diagonal()[size:] = 1
    failed = upper.new_empty((), dtype=torch.int32)
    torch.linalg.cholesky_ex(work.mT, out=(work.mT, failed))
    return work.mT, failed


def cholesky_solve(factor: Tensor, vector: Tensor) -> Tensor:
    size, border = len(vector), len(factor) - len(vector)
    vector = torch.nn.functional.pad(vector, (0, border)) if border else vector
    # Two triangular solves, as torch.cholesky_solve copies the factor.
    half = torch.linalg.solve_triangular(factor, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(factor.mT, half, upper=True)[:size, 0]


def inflation(matrix: Tensor, factor: Tensor) -> Tensor:
    """The variance inflation factors: the inverse's diagonal, once the matrix is scaled to a unit one."""
    squares, size = matrix.new_empty(len(matrix)), len(matrix)
    # The factor's inverse is triangular, so each panel of its columns needs only the trailing block.
    for span in panels(size):
        units = torch.eye(
            size - span.start, span.stop - span.start, dtype=factor.dtype, device=factor.device
        )
        columns = torch.linalg.solve_triangular(
            factor[span.start :, span.start :], units, upper=False
        )
        squares[span] = columns.square_().sum(0)
    return squares * matrix.diagonal()


def plus_diagonal(matrix: Tensor, diagonal: Tensor | float) -> Tensor:
    total = matrix.clone()
    total.diagonal().add_(diagonal)
    return total


def modified_cholesky(matrix: Tensor, weights: Tensor, guess: float) -> tuple[Tensor, float] | None:
    """Factor A + τ·diag(weights), with τ = 0 if A allows it, else the first of guess·4ᵏ that works.

    Returns the factor and τ, or None for a matrix that is not finite.
    """
    if not matrix.isfinite().all():
        return None
    if (factor := cholesky(matrix)) is not None:
        return factor, 0.0
    shift = guess
    while shift < torch.finfo(matrix.dtype).max:
        if cholesky(plus_diagonal(matrix, shift * weights)) is not None:
            # The first shift that works may leave the matrix all but singular; twice it cannot.
            factor = cholesky(plus_diagonal(matrix, 2 * shift * weights))
            return None if factor is None else (factor, shift)
        shift *= 4
    return None


def mended_cholesky(matrix: Tensor) -> Tensor | None:
    """The factor of a matrix that is positive semidefinite but for rounding."""
    weights = matrix.diagonal().clamp_min(torch.finfo(matrix.dtype).tiny ** 0.5)
    factored = modified_cholesky(matrix, weights, 10 * torch.finfo(matrix.dtype).eps)
    return None if factored is None else factored[0]


def semidefinite_root(blocks: Tensor) -> Tensor:
    """For a batch of small symmetric matrices A, an R each with RᵀR = A wherever A is semidefinite.

    Elsewhere RᵀR keeps the positive part of A's diagonal, and as much of the rest as that allows. Unlike
    clipping eigenvalues, this does not depend on the units of the coordinates.
    """
    root = torch.zeros_like(blocks)
    left = blocks.diagonal(0, -2, -1).clamp_min(0)
    least = 100 * torch.finfo(blocks.dtype).eps * left
    for k in range(blocks.shape[-1]):
        row = blocks[..., k, k:] - (root[..., :k, k, None] * root[..., :k, k:]).sum(-2)
        room = left[..., k:].sqrt()
        row = torch.where(left[..., k, None] > least[..., k, None], row / room[..., :1], 0).clamp(
            -room, room
        )
        row[..., 0] = room[..., 0]
        root[..., k, k:] = row
        left[..., k:] = (left[..., k:] - row.square()).clamp_min(0)
    return root


def negative_curvature(matrix: Tensor, accuracy: float) -> Tensor | None:
    """A direction of curvature more negative than entries of this relative accuracy can explain."""
    if not matrix.isfinite().all() or cholesky(matrix) is not None:
        return None
    scale = matrix.abs().amax(1).sqrt()
    scale = torch.where(scale > 0, 1 / scale, 0)
    values, vectors = torch.linalg.eigh(matrix * scale * scale[:, None])
    lowest, highest = read(values[0], values.abs().max())
    return vectors[:, 0] * scale if lowest < -accuracy * highest else None


class DenseQuadratic:
    """The model gᵀs + sᵀAs/2, minimised exactly within any radius (Moré and Sorensen 1983)."""

    def __init__(self, matrix: Tensor, gradient: Tensor) -> None:
        self.matrix = matrix
        self.gradient = gradient

    @cached_property
    def _newton_step(self) -> Tensor | None:
        factor = cholesky(self.matrix)
        return None if factor is None else -cholesky_solve(factor, self.gradient)

    @cached_property
    def _spectrum(self) -> tuple[Tensor, Tensor]:
        return torch.linalg.eigh(self.matrix.nan_to_num(0, 0, 0))

    def solve(self, radius: float) -> TruncatedSolution:
        step = self._newton_step
        if step is not None and norm(step) <= radius:
            return TruncatedSolution(step, -float(self.gradient @ step) / 2)
        values, vectors = self._spectrum
        pull = self.gradient @ vectors
        lowest, highest = read(values[0], values.abs().max())
        limits = torch.finfo(values.dtype)
        gaps = values - min(lowest, 0.0)
        # No component alone may leave the region, so this shift is at or below the one sought.
        shift = max(float((pull.abs() / radius - gaps).max()), limits.eps**2 * highest, limits.tiny)
        # Newton's method on 1/‖s‖ climbs to the root from below, usually within five iterations.
        for _ in range(50):
            shifted = gaps + shift
            reduced = -pull / shifted / radius
            length, rate = read(reduced.norm(), (reduced.square() * (shift / shifted)).sum())
            if not (length > 1.001 and rate > 0):
                break
            shift *= 1 + (length - 1) * length * length / rate
        if length < 0.999 and lowest < -math.sqrt(limits.eps) * highest:
            # The hard case: the gradient has no part along the most negative curvature.
            reduced[0] = torch.copysign(
                (reduced[0].square() + 1 - length * length).sqrt(), reduced[0]
            )
            length = 1.0
        reduced *= radius
        decrease = -float(reduced @ (pull + values * reduced / 2))
        return TruncatedSolution(vectors @ reduced, decrease, on_boundary=length >= 0.999)
