"""The design matrix Z = [(X − centre)/scale, 1/√n], applied without being formed."""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.linalg.blocks import block_entries
from torchsecond.linalg.least_squares import gram
from torchsecond.tables.arrays import csr, select

# A block of this many entries stays in the cache while it is worked on.
_BLOCK_ENTRIES = 2**18
_LEAST_BLOCK_ROWS = 16
_MEDIAN_ROWS = 255


class Design:
    """Columns of unit norm, then the intercept's. Parameters θ are in these units until `coefficients`.

    Args:
        matrix: X, in float64, dense or CSR.
        ridge: counted in each column's squared norm, so that scaling suits the penalised problem.
        robust: centre on a median, so that one extreme row cannot round the others away.
    """

    plain_factor: Tensor | None = None
    """Cholesky's factor of ZᵀZ, while a fit can use the one that the check for collinearity made."""
    _shift: Tensor | None = None
    """What was taken off the stored columns of a sparse X."""

    def __init__(self, matrix: Tensor, intercept: bool, ridge: float = 0.0, robust: bool = True) -> None:
        self.matrix, self.intercept = matrix, intercept
        self.rows, self.columns = matrix.shape
        self.size = self.columns + intercept
        self.is_sparse = matrix.layout != torch.strided
        self.is_small = self.rows * self.size < _BLOCK_ENTRIES
        """Whether accuracy costs so little that nothing is gained by trading it for time."""
        self.has_rough_form = not (self.is_small or self.is_sparse)
        self._unit = 1 / math.sqrt(self.rows)
        self.centre = torch.zeros(self.columns, dtype=matrix.dtype, device=matrix.device)
        if intercept and self.is_sparse:
            self._centre_full_columns()
        if intercept and not robust:
            self.centre = self._transposed_matrix @ self.centre.new_full((self.rows,), 1 / self.rows)
        elif intercept and not self.is_sparse:
            # Under deterministic algorithms, CUDA refuses median() with its indices.
            self.centre = (sample := matrix[:: -(-self.rows // _MEDIAN_ROWS)]).sort(0).values[(len(sample) - 1) // 2]
        self.spread = self._centred_squares().sqrt()
        scale = (self.spread.square() + ridge).sqrt()
        self.scale = torch.where(scale > 0, scale, 1)
        self._rough: Tensor | None = None

    def _centre_full_columns(self) -> None:
        """Those with no zero to keep, such as a year beside factors, whose digits would be lost to their size."""
        matrix, columns = self.matrix, self.matrix.col_indices()
        if (is_full := torch.bincount(columns, minlength=self.columns) == self.rows).any():
            self._shift = is_full * torch.zeros_like(self.centre).index_add_(0, columns, matrix.values()) / self.rows
            self.matrix = csr(matrix.crow_indices(), columns, matrix.values() - self._shift[columns], matrix.shape)

    def hidden_shift(self, slopes: Tensor) -> Tensor | float:
        """What X·slopes exceeds the stored matrix's product by."""
        return 0.0 if self._shift is None else slopes @ self._shift

    @property
    def levels(self) -> Tensor:
        """About where each column of X lies."""
        return self.centre if self._shift is None else self.centre + self._shift

    @property
    def _height(self) -> int:
        return max(block_entries(_BLOCK_ENTRIES, self.matrix) // max(self.size, 1), _LEAST_BLOCK_ROWS)

    def _centred_squares(self) -> Tensor:
        total = torch.zeros_like(self.centre)
        if self.is_sparse:
            total = self._squares @ total.new_ones(self.rows)
            return (total - self.rows * self.centre.square()).clamp_min(0)
        for block in self.matrix.split(self._height):
            total += ((block - self.centre).square_() if self.intercept else block.square()).sum(0)
        return total

    @cached_property
    def _transposed_matrix(self) -> Tensor:
        """Xᵀ. torch multiplies by a sparse transpose slowly, so that one is stored by rows too."""
        matrix = self.matrix
        if not self.is_sparse:
            return matrix.mT
        columns = matrix.col_indices()
        if matrix.device.type == "cpu" and self.columns <= 2**16:
            # NumPy sorts 16-bit keys in linear time.
            order = torch.from_numpy(np.argsort(columns.numpy().astype(np.uint16), kind="stable"))
        else:
            order = columns.argsort(stable=True)
        offsets = torch.nn.functional.pad(torch.bincount(columns, minlength=self.columns).cumsum(0), (1, 0))
        rows, values = (entries.index_select(0, order) for entries in (self._row_of_entry, matrix.values()))
        return csr(offsets, rows, values, matrix.shape[::-1])

    @cached_property
    def _row_of_entry(self) -> Tensor:
        return torch.repeat_interleave(self.matrix.crow_indices().diff())

    def coefficients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The coefficients of X and the intercept, for θ or for each row of a matrix."""
        slopes = theta[..., : self.columns] / self.scale
        return slopes, theta[..., self.columns :].sum(-1) * self._unit - slopes @ self.levels

    def parameters(self, slopes: Tensor, intercept: Tensor | float) -> Tensor:
        """The inverse of `coefficients`."""
        constant = (intercept + slopes @ self.levels)[None] / self._unit
        return torch.cat([slopes * self.scale, constant])[: self.size]

    def times(self, theta: Tensor) -> Tensor:
        """Zθ, which autograd can differentiate any number of times."""
        slopes = theta[: self.columns] / self.scale
        intercept = theta[self.columns :].sum() * self._unit - slopes @ self.centre
        if self.is_sparse and theta.requires_grad:
            return _SparseProduct.apply(slopes, self.matrix, self._transposed_matrix) + intercept
        return self.matrix @ slopes + intercept

    def rough_times(self, theta: Tensor) -> Tensor:
        return (self._rough_matrix() @ theta.float()).double()

    def transposed(self, rows: Tensor) -> Tensor:
        """Zᵀr."""
        total = rows.sum(0, keepdim=True)
        slopes = (self._transposed_matrix @ rows - total * self.centre) / self.scale
        return torch.cat([slopes, total * self._unit])[: self.size]

    def blocks(self) -> Iterator[Tensor]:
        """The rows of Z in order, dense, a bounded number at a time."""
        for start in range(0, self.rows, self._height):
            rows = self._dense_rows(start, min(start + self._height, self.rows))
            block = rows.new_empty(len(rows), self.size)
            torch.div(rows - self.centre if self.intercept else rows, self.scale, out=block[:, : self.columns])
            block[:, self.columns :] = self._unit
            yield block

    @cached_property
    def whole(self) -> Tensor:
        """Z itself, for a small design."""
        return torch.cat([*self.blocks()])

    def _dense_rows(self, start: int, stop: int) -> Tensor:
        if not self.is_sparse:
            return self.matrix[start:stop]
        offsets = self.matrix.crow_indices()[start : stop + 1]
        entries = slice(int(offsets[0]), int(offsets[-1]))
        parts = offsets - offsets[0], self.matrix.col_indices()[entries], self.matrix.values()[entries]
        return csr(*parts, (stop - start, self.columns)).to_dense()

    def _rough_matrix(self) -> Tensor:
        """Z in float32, which halves the time of a product that need not be exact."""
        if self._rough is None:
            self._rough = _empty_float32(self.rows, self.size, self.matrix.device)
            for out, block in zip(self._rough.split(self._height), self.blocks()):
                out.copy_(block)
        return self._rough

    def drop_working_copies(self) -> None:
        self._rough = self.plain_factor = None

    def gram(self, weights: Tensor, rough: bool = False) -> Tensor:
        """ZᵀWZ, for weights of either sign."""
        if self.is_sparse:
            return self._sparse_gram(weights)
        if self.is_small and not rough:
            return (self.whole.mT * weights) @ self.whole
        blocks = self._rough_matrix().split(self._height) if rough else self.blocks()
        peak = weights.abs().max().clamp_min(torch.finfo(weights.dtype).tiny)
        shares = (weights / peak).to(torch.float32 if rough else weights.dtype)
        return peak * gram(blocks, self.size, weights, shares)

    def gram_rows(self, weights: Tensor, rows: Tensor) -> Tensor:
        """Some rows of ZᵀWZ."""
        if self.is_sparse:
            return self._sparse_gram(weights)[rows]
        total = weights.new_zeros(len(rows), self.size)
        for block, part in zip(self.blocks(), weights.split(self._height)):
            total.addmm_(select(block, 1, rows).mul_(part[:, None]).mT, block)
        return total

    def uncentred_diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of a sparse design's ZᵀWZ, as it would be without centring."""
        return torch.cat([self._squares @ weights / self.scale.square(), weights.mean(0, keepdim=True)])[: self.size]

    @cached_property
    def _squares(self) -> Tensor:
        matrix = self._transposed_matrix
        return csr(matrix.crow_indices(), matrix.col_indices(), matrix.values().square(), matrix.shape)

    def _sparse_gram(self, weights: Tensor) -> Tensor:
        matrix, size = self.matrix, self.columns
        values = matrix.values() * weights.index_select(0, self._row_of_entry)
        weighted = csr(matrix.crow_indices(), matrix.col_indices(), values, matrix.shape)
        raw = weights.new_empty(size + 1, size + 1)
        raw[:-1, :-1] = _dense_product(self._transposed_matrix, weighted)
        raw[-1] = raw[:, -1] = torch.cat([self._transposed_matrix @ weights, weights.sum(0, keepdim=True)])
        for side in (raw, raw.mT):
            side[:-1].addcmul_(self.centre[:, None], side[-1].clone(), value=-1).div_(self.scale[:, None])
            side[-1] *= self._unit
        return raw[: self.size, : self.size]

    def part(self, columns: Tensor) -> "Design":
        """The same design with just these columns of X, in ascending order."""
        part = copy.copy(self)
        for name in ("_transposed_matrix", "_row_of_entry", "_squares", "whole", "plain_factor"):
            vars(part).pop(name, None)
        part.matrix, part.columns, part.size = (
            select(self.matrix, 1, columns),
            len(columns),
            len(columns) + self.intercept,
        )
        part.centre, part.spread, part.scale = self.centre[columns], self.spread[columns], self.scale[columns]
        part._shift, part._rough = None if self._shift is None else self._shift[columns], None
        return part


def _dense_product(left: Tensor, right: Tensor) -> Tensor:
    """Of two CSR matrices. Only MKL writes it densely at once, and torch has no such product on other CPUs."""
    if not left.is_cpu:
        return (left @ right).to_dense()
    if torch.backends.mkl.is_available():
        return torch.addmm(left.values().new_zeros(len(left), right.shape[1]), left, right)
    from scipy.sparse import csr_array

    one, other = (
        csr_array((m.values().numpy(), m.col_indices().numpy(), m.crow_indices().numpy()), m.shape)
        for m in (left, right)
    )
    return torch.from_numpy((one @ other).toarray())


def _empty_float32(rows: int, columns: int, device: torch.device) -> Tensor:
    if device.type == "cpu":
        # NumPy asks the system for huge pages, which are several times faster to touch for the first time.
        return torch.from_numpy(np.empty((rows, columns), np.float32))
    return torch.empty(rows, columns, dtype=torch.float32, device=device)


class _SparseProduct(torch.autograd.Function):
    """Av, given Aᵀ as well."""

    @staticmethod
    def forward(ctx: Any, vector: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        ctx.pair = transposed, matrix
        return matrix @ vector

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _SparseProduct.apply(gradient.contiguous(), *ctx.pair), None, None
