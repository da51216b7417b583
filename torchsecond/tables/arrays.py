"""Tensors, arrays, sparse matrices and lists as float64, with NaN for what is missing."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.linalg.arrays import shared
from torchsecond.tables.sparse import csr, row_range, take_columns, take_rows


def from_scipy(matrix: Any) -> Tensor:
    matrix = (matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix).tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    return csr(shared(matrix.indptr), shared(matrix.indices), shared(numbers(matrix.data, "X")), matrix.shape)


def select(matrix: Tensor, dim: int, indices: Tensor) -> Tensor:
    """Some rows or columns, in ascending order, of a dense or CSR matrix."""
    if matrix.layout == torch.strided:
        return matrix.gather(1, indices.expand(len(matrix), -1)) if dim else matrix.index_select(0, indices)
    return take_columns(matrix, indices) if dim else take_rows(matrix, indices)


def dense_rows(matrix: Tensor, start: int, stop: int) -> Tensor:
    """matrix[start:stop] of a dense or CSR matrix."""
    if matrix.layout == torch.strided:
        return matrix[start:stop]
    return row_range(matrix, start, stop).to_dense()


def is_missing(entry: Any) -> bool:
    return (
        entry is None
        or type(entry).__name__ in ("NAType", "NaTType")
        or (isinstance(entry, float) and math.isnan(entry))
    )


def numbers(values: Any, what: str) -> np.ndarray:
    """One column or vector."""
    array = np.asarray(unmasked(values))
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    entries = array if array.dtype.kind in "Mm" else np.asarray(values, object)
    for row, entry in enumerate(entries.flat):
        is_real = hasattr(entry, "__float__") and not isinstance(entry, str | complex | np.datetime64 | np.timedelta64)
        if not (is_real or is_missing(entry)):
            raise ValueError(f"{what} must be numeric, but row {row} is {entry!r}. {advice_for(entry)}.")
    return np.array([math.nan if is_missing(entry) else entry for entry in entries.flat], float).reshape(entries.shape)


def advice_for(entry: Any) -> str:
    if isinstance(entry, str):
        return (
            "Convert that text to a number"
            if reads_as_number(entry)
            else "Correct it, or give text as a column of its own in a data frame"
        )
    if isinstance(entry, complex):
        return "Give its real and imaginary parts as columns"
    is_time = any(word in type(entry).__name__.lower() for word in ("date", "time", "period"))
    return (
        "Convert dates and durations to a number, such as days since a start" if is_time else "Convert it to a number"
    )


def reads_as_number(text: str) -> bool:
    try:
        return math.isfinite(float(text.strip(" $€£%\u00a0").replace(",", "").replace(" ", "")))
    except ValueError:
        return False


def unmasked(values: Any) -> Any:
    return np.ma.filled(values.astype(np.float64), math.nan) if np.ma.isMaskedArray(values) else values


def epsilon_of(dtype: Any) -> float:
    if isinstance(dtype, torch.dtype):
        return torch.finfo(dtype if dtype.is_floating_point else torch.float64).eps
    return float(np.finfo(dtype if isinstance(dtype, np.dtype) and dtype.kind == "f" else np.float64).eps)


def read_matrix(X: Any) -> Tensor:
    """Dense or CSR. It may share the user's memory."""
    if isinstance(X, Tensor):
        values = _read_tensor(X.clone() if X.is_inference() else X.detach())
    else:
        values = from_scipy(X) if hasattr(X, "tocsr") else _read_rows(unmasked(X))
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2:
        raise ValueError(f"X must have rows and columns, but has shape {tuple(values.shape)}. Reshape it.")
    return values


def _read_tensor(X: Tensor) -> Tensor:
    if X.is_complex():
        raise ValueError("X must be real, but is complex. Give its real and imaginary parts as columns.")
    if X.layout == torch.strided:
        return X.double()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        X = X.unsqueeze(1) if X.ndim == 1 else X
        X = X if X.layout == torch.sparse_csr else X.to_sparse(X.ndim).to_sparse_csr()
    return csr(X.crow_indices(), X.col_indices(), X.values().double(), X.shape)


def _read_rows(X: Any) -> Tensor:
    try:
        array = np.asarray(X)
    except ValueError:
        row = next(row for row, entries in enumerate(X) if np.shape(entries) != np.shape(X[0]))
        raise ValueError(f"Row {row} of X differs in length from row 0. Give every row the same columns.") from None
    if array.dtype.kind not in "biuf" and array.ndim == 2:
        columns = np.asarray(X, object).T
        return shared(np.array([numbers(column, f"Column {index} of X") for index, column in enumerate(columns)])).mT
    return shared(numbers(X, "X"))
