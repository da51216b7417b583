"""Matrices in compressed sparse rows (CSR), and the operations on them that torch lacks."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_INT32_LIMIT = 2**31
_UINT16_LIMIT = 2**16


def csr(offsets: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    """Row i has the entries from offsets[i] up to offsets[i + 1]."""
    # MKL would convert 64-bit indices again in every product.
    index_type = torch.int32 if max(len(values), *shape) < _INT32_LIMIT else torch.int64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        return torch.sparse_csr_tensor(
            offsets.to(index_type),
            columns.to(index_type),
            values,
            tuple(shape),
            device=values.device,
        )


def with_values(matrix: Tensor, values: Tensor) -> Tensor:
    """The same pattern with other entries."""
    return csr(matrix.crow_indices(), matrix.col_indices(), values, matrix.shape)


def row_of_entry(matrix: Tensor) -> Tensor:
    """The row of each stored entry, as `col_indices` gives its column."""
    return torch.repeat_interleave(matrix.crow_indices().diff())


def row_range(matrix: Tensor, start: int, stop: int) -> Tensor:
    """matrix[start:stop], in the same memory."""
    offsets = matrix.crow_indices()[start : stop + 1]
    entries = slice(int(offsets[0]), int(offsets[-1]))
    shape = (len(offsets) - 1, matrix.shape[1])
    return csr(offsets - offsets[0], matrix.col_indices()[entries], matrix.values()[entries], shape)


def take_rows(matrix: Tensor, rows: Tensor) -> Tensor:
    """matrix[rows], for ascending rows."""
    is_kept = _mask(rows, len(matrix)).repeat_interleave(matrix.crow_indices().diff())
    offsets = _offsets(matrix.crow_indices().diff()[rows])
    shape = (len(rows), matrix.shape[1])
    return csr(offsets, matrix.col_indices()[is_kept], matrix.values()[is_kept], shape)


def take_columns(matrix: Tensor, columns: Tensor) -> Tensor:
    """matrix[:, columns], for ascending columns."""
    is_chosen = _mask(columns, matrix.shape[1])
    is_kept = is_chosen.index_select(0, matrix.col_indices())
    # A row now begins at the number of kept entries before its old beginning.
    offsets = _offsets(is_kept).index_select(0, matrix.crow_indices())
    new_columns = (is_chosen.cumsum(0) - 1)[matrix.col_indices()[is_kept]]
    return csr(offsets, new_columns, matrix.values()[is_kept], (len(matrix), len(columns)))


def transpose(matrix: Tensor, rows: Tensor) -> Tensor:
    """The transpose in CSR, given the matrix's `row_of_entry`."""
    columns = matrix.col_indices()
    height, width = matrix.shape
    if matrix.is_cpu and width <= _UINT16_LIMIT:
        # NumPy sorts 16-bit keys in linear time.
        order = torch.from_numpy(np.argsort(columns.numpy().astype(np.uint16), kind="stable"))
    else:
        order = columns.argsort(stable=True)
    offsets = _offsets(torch.bincount(columns, minlength=width))
    values = matrix.values().index_select(0, order)
    return csr(offsets, rows.index_select(0, order), values, (width, height))


def dense_product(left: Tensor, right: Tensor) -> Tensor:
    """Of two CSR matrices. On a CPU, torch has this product only through MKL."""
    if not left.is_cpu:
        return (left @ right).to_dense()
    if torch.backends.mkl.is_available():
        return torch.addmm(left.values().new_zeros(len(left), right.shape[1]), left, right)
    return torch.from_numpy((_to_scipy(left) @ _to_scipy(right)).toarray())


class Product(torch.autograd.Function):
    """Av, differentiable in v any number of times, given Aᵀ in CSR as well."""

    @staticmethod
    def forward(ctx: Any, vector: Tensor, matrix: Tensor, transposed: Tensor) -> Tensor:
        ctx.matrix = matrix
        ctx.transposed = transposed
        return matrix @ vector

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return Product.apply(gradient.contiguous(), ctx.transposed, ctx.matrix), None, None


def _to_scipy(matrix: Tensor) -> "csr_array":
    from scipy.sparse import csr_array

    parts = (matrix.values(), matrix.col_indices(), matrix.crow_indices())
    return csr_array(tuple(part.numpy() for part in parts), matrix.shape)


def _mask(indices: Tensor, size: int) -> Tensor:
    return indices.new_zeros(size, dtype=torch.bool).index_fill_(0, indices, True)


def _offsets(counts: Tensor) -> Tensor:
    """Zero, then the running totals."""
    return torch.nn.functional.pad(counts.cumsum(0), (1, 0))
