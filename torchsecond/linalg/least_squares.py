"""Gram matrices and QR factors of tall matrices that arrive in blocks of rows.

A *panel* is a range of a matrix's rows or columns. torch has no product that exploits symmetry, so
the upper triangle of a Gram matrix is covered by a few panels of rows, each of which starts at the
diagonal. That saves nearly half of the arithmetic.
"""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchsecond.linalg.rounding import SINGULAR_VALUE_ROUNDINGS

# Narrower panels save more arithmetic but run the matrix product below its peak speed.
PANEL_WIDTH = 168
# A GPU needs far wider panels to be kept busy.
_GPU_PANEL_WIDTH = 8 * PANEL_WIDTH
# k panels compute (k + 1)/2k of a square, so more than this many would save little.
_MAX_PANELS = 8

# MKL works on tiles this wide, and runs up to a third faster on sizes that they fill.
_TILE = 24
# Up to this size, padding a matrix to whole tiles would cost more than it saves.
_MAX_UNPADDED_SIZE = 8 * _TILE
# Up to this width, rounding a panel up to whole tiles would change it by too large a share.
_MAX_UNROUNDED_WIDTH = 4 * _TILE

# Each QR factorisation processes the previous triangle again. So it waits for this many new rows
# for each column, which keeps the repeated rows to a quarter of the whole.
_NEW_ROWS_PER_COLUMN = 3

# R's least diagonal entry can far exceed its least singular value. So it is taken as a sign of
# full rank only if it is this many times the cutoff below which a singular value counts as zero.
_FULL_RANK_MARGIN = 100


def panel_width(like: Tensor) -> int:
    """The width of a panel on the device of `like`."""
    return PANEL_WIDTH if like.is_cpu else _GPU_PANEL_WIDTH


def padded_size(size: int, like: Tensor) -> int:
    """The size to which a matrix on the device of `like` is best padded."""
    if like.is_cpu and size > _MAX_UNPADDED_SIZE:
        return _round_up_to_tiles(size)
    return size


def _round_up_to_tiles(size: int) -> int:
    return size + -size % _TILE


def panels(stop: int, width: int = PANEL_WIDTH, start: int = 0) -> list[slice]:
    """Cut the range from `start` to `stop` into a few panels, of about this width or more."""
    length = stop - start
    count = max(1, min(_MAX_PANELS, round(length / width)))
    width = max(1, (length + count - 1) // count)
    if width > _MAX_UNROUNDED_WIDTH:
        width = _round_up_to_tiles(width)
    return [slice(first, min(first + width, stop)) for first in range(start, stop, width)]


def upper_gram(
    blocks: Iterable[Tensor],
    size: int,
    like: Tensor,
    weights: Tensor | None = None,
    omit: Sequence[slice] = (),
) -> Tensor:
    """The upper triangle of BᵀWB, as (size, size). Below the diagonal it may hold anything.

    Args:
        blocks: consecutive blocks of B's rows, each (rows of the block, size).
        like: gives the result's dtype, which may be wider than the blocks', and its device.
        weights: the diagonal of W, with an entry for each row of B. None stands for ones.
        omit: ascending ranges of columns, whose blocks on the diagonal are left at zero.
    """
    strips = _upper_strips(size, panel_width(like), omit)
    total = like.new_empty(size, size)
    for span in omit:
        total[span, span] = 0

    rows_done = 0
    for block in blocks:
        # `total` starts uninitialised, so the first block overwrites it.
        is_first = rows_done == 0
        weighted = block
        if weights is not None:
            weighted = block * weights[rows_done : rows_done + len(block), None]
        for rows, first_column in strips:
            out = total[rows, first_column:]
            left = weighted[:, rows].mT
            right = block[:, first_column:]
            if block.dtype == out.dtype:
                out.addmm_(left, right, beta=0 if is_first else 1)
            elif is_first:
                out.copy_(left @ right)
            else:
                out.add_(left @ right)
        rows_done += len(block)
    if rows_done == 0:
        total.zero_()
    return total


def _upper_strips(size: int, width: int, omit: Sequence[slice]) -> list[tuple[slice, int]]:
    """Rectangles that cover an upper triangle, but not the omitted blocks on its diagonal.

    Each is given by its rows and its first column, and extends to the last column.
    """
    strips = []
    start = 0
    for omitted in omit:
        strips += [(rows, rows.start) for rows in panels(omitted.start, width, start)]
        if omitted.stop < size:
            strips.append((omitted, omitted.stop))
        start = omitted.stop
    strips += [(rows, rows.start) for rows in panels(size, width, start)]
    return strips


def gram(
    blocks: Iterable[Tensor], size: int, like: Tensor, weights: Tensor | None = None
) -> Tensor:
    """Both triangles of BᵀWB. The arguments are those of `upper_gram`."""
    upper = upper_gram(blocks, size, like, weights).triu_()
    return upper + upper.triu(1).mT


def triangular_factor(blocks: Iterable[Tensor], size: int, like: Tensor) -> Tensor:
    """R of B = QR, as (size, size), from blocks of B's rows. B is never held whole.

    If B has fewer than `size` rows, R ends in rows of zeros.
    """
    factor = like.new_zeros(0, size)
    pending: list[Tensor] = []
    for block in blocks:
        pending.append(block)
        if sum(map(len, pending)) >= _NEW_ROWS_PER_COLUMN * size:
            factor = torch.linalg.qr(torch.cat([factor, *pending]), mode="r").R
            pending = []
    if pending:
        factor = torch.linalg.qr(torch.cat([factor, *pending]), mode="r").R
    return torch.cat([factor, like.new_zeros(size - len(factor), size)])


class LeastSquaresSolver:
    """Minimises ‖As + wr‖²/2 + cᵀs over s, for any vector c and number w, from one factorisation.

    The columns of A are scaled to unit norm. Then A = QR gives s = −R⁻¹(R⁻ᵀc + wQᵀr).

    Args:
        matrix: A, as (m, n) with m ≥ n.
        residual: r, as (m,).
        truncate: if A may be rank-deficient, replace R⁻¹ by the pseudoinverse from a truncated SVD.
    """

    def __init__(self, matrix: Tensor, residual: Tensor, truncate: bool) -> None:
        norms = matrix.norm(dim=0)
        self._norms = torch.where(norms > 0, norms, 1)
        columns = len(norms)
        # The triangular factor of [A r] holds R, with Qᵀr beside it.
        augmented = torch.cat([matrix / self._norms, residual[:, None]], 1)
        factor = torch.linalg.qr(augmented, mode="r").R[:columns]
        del augmented  # Free it before the SVD.
        self._triangle = factor[:, :-1]
        self._projected_residual = factor[:, -1]

        cutoff = SINGULAR_VALUE_ROUNDINGS * torch.finfo(matrix.dtype).eps * columns**0.5
        has_full_rank = self._triangle.diagonal().abs().min() > _FULL_RANK_MARGIN * cutoff
        self._pseudoinverse: Tensor | None = None
        if has_full_rank or not truncate:
            self._triangle = self._triangle.contiguous()
        else:
            self._pseudoinverse = torch.linalg.pinv(
                self._triangle, atol=norms.new_zeros(()), rtol=norms.new_full((), cutoff)
            )

    def solve(self, linear: Tensor, residual_weight: float) -> Tensor:
        """The minimiser s, as (n,), for c = `linear` and w = `residual_weight`."""
        right_side = self._inverse_transposed_times(linear / self._norms)
        right_side = right_side + residual_weight * self._projected_residual
        return -self._inverse_times(right_side) / self._norms

    def _inverse_times(self, vector: Tensor) -> Tensor:
        if self._pseudoinverse is not None:
            return self._pseudoinverse @ vector
        return torch.linalg.solve_triangular(self._triangle, vector[:, None], upper=True)[:, 0]

    def _inverse_transposed_times(self, vector: Tensor) -> Tensor:
        if self._pseudoinverse is not None:
            return vector @ self._pseudoinverse
        return torch.linalg.solve_triangular(self._triangle.mT, vector[:, None], upper=False)[:, 0]


def independent_columns(matrix: Tensor, thresholds: Tensor) -> list[int]:
    """The indices of a set of linearly independent columns, chosen from left to right.

    Column j is kept if its distance from the span of those kept before exceeds `thresholds[j]`.
    """
    basis = torch.empty_like(matrix.mT, memory_format=torch.contiguous_format)
    kept: list[int] = []
    for index, column in enumerate(matrix.mT):
        rank = len(kept)
        for _ in range(2):  # Gram-Schmidt is orthogonal to rounding after a second pass.
            column = column - (basis[:rank] @ column) @ basis[:rank]
        distance = column.norm()
        if distance > thresholds[index]:
            basis[rank] = column / distance
            kept.append(index)
    return kept
