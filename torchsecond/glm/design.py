"""The design matrix Z = [(X − centre)/scale, 1/√rows], applied without being formed.

Its columns have unit norm, so that no threshold has units. The *parameters* multiply Z's columns,
the intercept's last. The *coefficients* multiply X's.
"""

import copy
import math
from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.linalg.blocks import block_entries
from torchsecond.linalg.least_squares import gram
from torchsecond.tables import sparse
from torchsecond.tables.arrays import dense_rows, select

# A block of this many entries stays in the cache while it is worked on.
_BLOCK_ENTRIES = 2**18
# A block of a very wide design still has this many rows, as thinner products run slowly.
_MIN_BLOCK_ROWS = 16
# A centre need only lie among the bulk of a column, so a median of this many rows serves.
_ROWS_FOR_MEDIAN = 255
# A square matrix may always have this many entries, which take 1 GiB.
_MAX_GRAM_ENTRIES = 2**27
_CACHED_MEMBERS = ("_transposed_matrix", "_row_of_entry", "_squares", "whole", "_whole_transposed")


class TooManyColumns(ValueError):
    """What was asked for needs a square matrix that is too large to form."""


def max_gram_size(design: "Design") -> int:
    """The most columns whose square matrix may be formed: 1 GiB, or as large as X itself."""
    stored = design.matrix.values() if design.is_sparse else design.matrix
    return math.isqrt(max(_MAX_GRAM_ENTRIES, stored.numel()))


class Design:
    """Z, from X.

    Args:
        matrix: X, (rows, columns), in float64, dense or CSR.
        intercept: whether Z ends with a constant column. Only then is X centred.
        ridge: counted in each column's squared norm, so that the scale suits the penalised problem.
        robust: centre on a median, so that one extreme row cannot round the others away. The mean
            is better for solvers that need the columns to be orthogonal to the intercept.
    """

    _shift: Tensor | None = None
    """What was subtracted from each stored column of a sparse X, (columns,). See `location`."""

    def __init__(
        self,
        matrix: Tensor,
        intercept: bool,
        ridge: float = 0.0,
        robust: bool = True,
    ) -> None:
        self.matrix = matrix
        self.intercept = intercept
        self.rows, self.columns = matrix.shape
        self.size = self.columns + 1 if intercept else self.columns
        """The number of parameters."""
        self.is_sparse = matrix.layout != torch.strided
        self.is_small = self.rows * self.size < _BLOCK_ENTRIES
        """Whether accuracy costs so little that nothing is gained by trading it for time."""
        self._unit = 1 / math.sqrt(self.rows)
        """Each entry of the intercept's column."""

        if intercept and self.is_sparse:
            self._shift_full_columns()
        self.centre = self._find_centre(robust)
        self.spread = self.centred_squares().sqrt()
        """The norm of each centred column."""
        scale = (self.spread.square() + ridge).sqrt() if ridge else self.spread
        self.scale = torch.where(scale > 0, scale, 1)

    def __getstate__(self) -> dict[str, object]:
        """What a copy or a pickle gets: all but the cached members."""
        return {name: value for name, value in vars(self).items() if name not in _CACHED_MEMBERS}

    def _shift_full_columns(self) -> None:
        """Centre the stored columns that have no zero to keep, such as a year beside factors."""
        columns = self.matrix.col_indices()
        values = self.matrix.values()
        is_full = torch.bincount(columns, minlength=self.columns) == self.rows
        if is_full.any():
            sums = values.new_zeros(self.columns).index_add_(0, columns, values)
            self._shift = torch.where(is_full, sums / self.rows, 0)
            self.matrix = sparse.with_values(self.matrix, values - self._shift[columns])

    def _find_centre(self, robust: bool) -> Tensor:
        """(columns,). The median of a sparse column is taken to be zero."""
        zeros = torch.zeros(self.columns, dtype=torch.float64, device=self.device)
        if not self.intercept or (robust and self.is_sparse):
            return zeros
        if not robust:
            return self._transposed_matrix @ zeros.new_full((self.rows,), 1 / self.rows)
        sample = self.matrix[:: math.ceil(self.rows / _ROWS_FOR_MEDIAN)]
        # Under deterministic algorithms, CUDA refuses median() with its indices.
        return sample.sort(0).values[(len(sample) - 1) // 2]

    def centred_squares(self) -> Tensor:
        """The sum of squares of each column of X − centre."""
        if self.is_sparse:
            squares = self._squares @ self.centre.new_ones(self.rows)
            return (squares - self.rows * self.centre.square()).clamp_min(0)
        total = torch.zeros_like(self.centre)
        for block in self.matrix.split(self.block_height):
            total += (block - self.centre).square_().sum(0)
        return total

    @property
    def device(self) -> torch.device:
        return self.matrix.device

    @property
    def location(self) -> Tensor:
        """All that is subtracted from each column of the user's X: the centre and any shift."""
        return self.centre if self._shift is None else self.centre + self._shift

    @property
    def block_height(self) -> int:
        entries = block_entries(_BLOCK_ENTRIES, self.matrix)
        return max(entries // max(self.size, 1), _MIN_BLOCK_ROWS)

    def coefficients(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """From parameters (..., size), X's coefficients (..., columns) and the intercept (...)."""
        slopes = parameters[..., : self.columns] / self.scale
        # The slice holds the intercept's parameter, or is empty and sums to zero.
        constant = parameters[..., self.columns :].sum(-1) * self._unit
        return slopes, constant - slopes @ self.location

    def parameters(self, slopes: Tensor, intercept: Tensor | float) -> Tensor:
        """The inverse of `coefficients`, for one vector."""
        constant = (intercept + slopes @ self.location)[None] / self._unit
        return torch.cat([slopes * self.scale, constant])[: self.size]

    def times(self, parameters: Tensor) -> Tensor:
        """Zb, for b of shape (size,) or (size, k). Autograd can differentiate it at any order."""
        if self.is_small and not self.is_sparse:
            return self.whole @ parameters
        scale = self.scale if parameters.ndim == 1 else self.scale[:, None]
        slopes = parameters[: self.columns] / scale
        if self.is_sparse and parameters.requires_grad:
            product = sparse.Product.apply(slopes, self.matrix, self._transposed_matrix)
        else:
            product = self.matrix @ slopes
        if not self.intercept:
            return product
        return product + (parameters[-1] * self._unit - self.centre @ slopes)

    def transposed(self, values: Tensor) -> Tensor:
        """Zᵀr, for r of shape (rows,). For r of shape (k, rows), the k products as rows."""
        if self.is_small and not self.is_sparse:
            return self._whole_transposed.mv(values) if values.ndim == 1 else values @ self.whole
        products = self._transposed_matrix @ values if self.is_sparse else values @ self.matrix
        if not self.intercept:
            return products / self.scale
        total = values.sum(-1, keepdim=True)
        return torch.cat([(products - total * self.centre) / self.scale, total * self._unit], -1)

    def blocks(self) -> Iterator[Tensor]:
        """The rows of Z in order, dense, `block_height` at a time."""
        height = self.block_height
        for start in range(0, self.rows, height):
            rows = dense_rows(self.matrix, start, start + height)
            if not self.intercept:
                yield rows / self.scale
                continue
            block = rows.new_empty(len(rows), self.size)
            torch.sub(rows, self.centre, out=block[:, :-1]).div_(self.scale)
            block[:, -1] = self._unit
            yield block

    def dense(self) -> Tensor:
        """Z itself, (rows, size)."""
        blocks = list(self.blocks())
        return blocks[0] if len(blocks) == 1 else torch.cat(blocks)

    @cached_property
    def whole(self) -> Tensor:
        """Z itself, kept for a small design."""
        return self.dense()

    @cached_property
    def _whole_transposed(self) -> Tensor:
        """A view. Making it anew would cost a small fit as much as the product that needs it."""
        return self.whole.mT

    def forget_whole(self) -> None:
        """Read X again at the next product."""
        vars(self).pop("whole", None)
        vars(self).pop("_whole_transposed", None)

    def gram(self, weights: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """ZᵀWZ in float64, for weights of either sign. Large dense blocks multiply in `dtype`."""
        if self.is_sparse:
            return self._sparse_gram(weights)
        if self.is_small:
            return (self._whole_transposed * weights).mm(self.whole)
        # The weights are scaled to fit float32's range.
        peak = weights.abs().max().clamp_min(torch.finfo(weights.dtype).tiny)
        blocks = (block.to(dtype) for block in self.blocks())
        return peak * gram(blocks, self.size, weights, (weights / peak).to(dtype))

    def gram_rows(self, weights: Tensor, indices: Tensor) -> Tensor:
        """The rows of ZᵀWZ for these parameters, in ascending order: (indices, size)."""
        if self.is_sparse:
            return self._sparse_gram(weights)[indices]
        part = self.take_columns(indices[indices < self.columns])
        columns = part.dense()[:, : len(indices)]  # Without the intercept, unless it was asked for.
        return self.transposed(columns.mT * weights)

    def uncentred_diagonal(self, weights: Tensor) -> Tensor:
        """The diagonal of a sparse design's ZᵀWZ, as it would be without centring."""
        of_columns = self._squares @ weights / self.scale.square()
        return torch.cat([of_columns, weights.mean(0, keepdim=True)])[: self.size]

    def _sparse_gram(self, weights: Tensor) -> Tensor:
        """ZᵀWZ, dense. It is centred after the product, as a centred X would not be sparse."""
        values = self.matrix.values() * weights.index_select(0, self._row_of_entry)
        weighted = sparse.with_values(self.matrix, values)
        # First for the columns [X, 1].
        matrix = weights.new_empty(self.columns + 1, self.columns + 1)
        matrix[:-1, :-1] = sparse.dense_product(self._transposed_matrix, weighted)
        border = torch.cat([self._transposed_matrix @ weights, weights.sum(0, keepdim=True)])
        matrix[-1] = border
        matrix[:, -1] = border
        # Then centre and scale its rows, and likewise its columns.
        for side in (matrix, matrix.mT):
            side[:-1].addcmul_(self.centre[:, None], side[-1].clone(), value=-1)
            side[:-1] /= self.scale[:, None]
            side[-1] *= self._unit
        return matrix[: self.size, : self.size]

    @cached_property
    def _transposed_matrix(self) -> Tensor:
        """Xᵀ. torch multiplies by a sparse transpose slowly, so that one is stored by rows too."""
        if self.is_sparse:
            return sparse.transpose(self.matrix, self._row_of_entry)
        return self.matrix.mT

    @cached_property
    def _row_of_entry(self) -> Tensor:
        return sparse.row_of_entry(self.matrix)

    @cached_property
    def _squares(self) -> Tensor:
        """A sparse Xᵀ with each entry squared."""
        transposed = self._transposed_matrix
        return sparse.with_values(transposed, transposed.values().square())

    def take_columns(self, columns: Tensor) -> "Design":
        """These columns of Z, in ascending order, and any intercept."""
        part = self._with_matrix(select(self.matrix, 1, columns))
        part.centre = self.centre[columns]
        part.spread = self.spread[columns]
        part.scale = self.scale[columns]
        if self._shift is not None:
            part._shift = self._shift[columns]
        return part

    def take_rows(self, rows: Tensor) -> "Design":
        """These rows of Z, which keep their centre and scale. They must ascend if Z is sparse."""
        return self._with_matrix(select(self.matrix, 0, rows))

    def _with_matrix(self, matrix: Tensor) -> "Design":
        """A copy for a part of X. `__getstate__` leaves the cached members out of it."""
        part = copy.copy(self)
        part.matrix = matrix
        part.rows, part.columns = matrix.shape
        part.size = part.columns + 1 if self.intercept else part.columns
        return part
