"""Gram matrices and QR factors of tall matrices that arrive in blocks of rows."""

from collections.abc import Callable, Iterable, Sequence

import torch
from torch import Tensor

# Narrower panels save more arithmetic but run the matrix product below its peak.
PANEL_WIDTH = 168
# MKL works on tiles this wide, and runs up to a third faster on sizes that they fill.
_TILE = 24


def panel_width(like: Tensor) -> int:
    """A GPU needs far wider panels to be kept busy."""
    return PANEL_WIDTH if like.is_cpu else 8 * PANEL_WIDTH


def padded_size(size: int, like: Tensor) -> int:
    """On the CPU, the size raised to whole tiles, unless it is so small that padding would cost more than it saves."""
    return size + (-size % _TILE if like.is_cpu and size > 8 * _TILE else 0)


def panels(stop: int, width: int = PANEL_WIDTH, start: int = 0) -> list[slice]:
    """At most eight ranges from `start` to `stop`, each of about this width or more, in whole tiles if wide."""
    width = max(1, -((start - stop) // max(1, min(8, round((stop - start) / width)))))
    width += -width % _TILE if width > 4 * _TILE else 0
    return [slice(first, min(first + width, stop)) for first in range(start, stop, width)]


def upper_gram(
    blocks: Iterable[Tensor],
    size: int,
    like: Tensor,
    weights: Tensor | None = None,
    omit: Sequence[slice] = (),
) -> Tensor:
    """BᵀWB for the stacked blocks, summed in the dtype of `like`. Below the diagonal it may hold anything.

    torch has no symmetric product, so the triangle is covered by panels.

    Args:
        omit: ascending ranges of columns, whose blocks on the diagonal are left at zero.
    """
    strips, start = [], 0
    for gap in [*omit, slice(size, size)]:
        strips += [(rows, rows.start) for rows in panels(gap.start, panel_width(like), start)]
        strips += [(gap, gap.stop)] if gap.stop < size else []
        start = gap.stop
    total, done = like.new_empty(size, size), 0
    for gap in omit:
        total[gap, gap] = 0
    for block in blocks:
        weighted = block if weights is None else block * weights[done : done + len(block), None]
        for rows, first in strips:
            out, left, right = total[rows, first:], weighted[:, rows].mT, block[:, first:]
            if block.dtype == out.dtype:
                out.addmm_(left, right, beta=1 if done else 0)
            else:
                out.add_(left @ right) if done else out.copy_(left @ right)
        done += len(block)
    return total if done else total.zero_()


def gram(
    blocks: Iterable[Tensor], size: int, like: Tensor, weights: Tensor | None = None
) -> Tensor:
    """The whole of BᵀWB."""
    upper = upper_gram(blocks, size, like, weights).triu_()
    return upper + upper.triu(1).mT


def triangular_factor(blocks: Iterable[Tensor], size: int, like: Tensor) -> Tensor:
    """The square R of a QR factorisation of the stacked blocks."""
    factor, waiting = like.new_zeros(0, size), list[Tensor]()
    for block in blocks:
        waiting.append(block)
        if (
            sum(map(len, waiting)) >= 3 * size
        ):  # Each round factors the triangle again, so rounds are few.
            factor, waiting = torch.linalg.qr(torch.cat([factor, *waiting]), mode="r").R, []
    if waiting:
        factor = torch.linalg.qr(torch.cat([factor, *waiting]), mode="r").R
    return torch.cat([factor, like.new_zeros(size - len(factor), size)])


def least_squares_solver(
    matrix: Tensor, residual: Tensor, truncate: bool
) -> Callable[[Tensor, bool], Tensor]:
    """Minimises ‖As + r‖²/2 + eᵀs, by QR; or, with `truncate`, by a truncated SVD if A is rank-deficient.

    The function returned takes e, and whether to include r.
    """
    norms = matrix.norm(dim=0)
    norms = torch.where(norms > 0, norms, 1)
    both = torch.linalg.qr(torch.cat([matrix / norms, residual[:, None]], 1), mode="r").R[
        : len(norms)
    ]
    triangle, projection = both[:, :-1], both[:, -1:]
    cutoff = 10 * torch.finfo(matrix.dtype).eps * len(norms) ** 0.5
    if triangle.diagonal().abs().min() > 100 * cutoff or not truncate:
        triangle = triangle.contiguous()

        def inverse(vector: Tensor, transposed: bool) -> Tensor:
            system = triangle.mT if transposed else triangle
            return torch.linalg.solve_triangular(system, vector[:, None], upper=not transposed)[
                :, 0
            ]
    else:
        pseudo = torch.linalg.pinv(
            triangle, atol=norms.new_zeros(()), rtol=norms.new_full((), cutoff)
        )

        def inverse(vector: Tensor, transposed: bool) -> Tensor:
            return vector @ pseudo if transposed else pseudo @ vector

    return lambda linear, with_residual: (
        -inverse(inverse(linear / norms, True) + with_residual * projection[:, 0], False) / norms
    )


def independent_columns(matrix: Tensor, thresholds: Tensor) -> list[int]:
    """From the left, the columns farther than their threshold from the span of those kept before."""
    basis = torch.empty_like(matrix.mT, memory_format=torch.contiguous_format)
    kept: list[int] = []
    for index, column in enumerate(matrix.mT):
        for _ in range(2):  # Gram-Schmidt is orthogonal to rounding after a second pass.
            column = column - (basis[: len(kept)] @ column) @ basis[: len(kept)]
        if (distance := column.norm()) > thresholds[index]:
            basis[len(kept)] = column / distance
            kept.append(index)
    return kept
