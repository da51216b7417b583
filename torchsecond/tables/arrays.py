"""Tensors, arrays, sparse matrices and lists as float64, with NaN for what is missing."""

import datetime
import math
import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsecond.linalg.arrays import shared
from torchsecond.tables import sparse
from torchsecond.tables.text import reads_as_number

HOST = torch.device("cpu")
NUMERIC_KINDS = "biuf"
"""NumPy's letters for the dtypes of booleans and real numbers."""
ADVICE_FOR_TIMES = "Convert dates and durations to a number, such as days since a start"
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def is_missing(entry: Any) -> bool:
    """None, NaN, NaT, pandas' NA or a masked entry."""
    if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
        return True
    differs_from_itself = entry != entry
    return isinstance(differs_from_itself, bool | np.bool_) and bool(differs_from_itself)


def is_time(entry: Any) -> bool:
    return isinstance(entry, _TIME_TYPES) or type(entry).__name__ == "Period"


def is_real(entry: Any) -> bool:
    is_other = isinstance(entry, str | bytes | complex | np.complexfloating) or is_time(entry)
    return hasattr(entry, "__float__") and not is_other


def on_host(values: Any) -> Any:
    """The values with each tensor as a NumPy array, also in lists. Masked entries go missing."""
    if isinstance(values, Tensor):
        values = values.detach().to_dense().cpu()
        return (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    if np.ma.isMaskedArray(values):
        mask = np.ma.getmaskarray(values)
        if values.dtype.kind in NUMERIC_KINDS:
            return np.where(mask, math.nan, values.data)
        return np.where(mask, np.array(None), values.data)
    if isinstance(values, list | tuple) and _holds_tensors(values):
        return [on_host(entry) for entry in values]
    return values


def _holds_tensors(values: list[Any] | tuple[Any, ...]) -> bool:
    types = set(map(type, values))
    if any(issubclass(kind, Tensor) for kind in types):
        return True
    if not any(issubclass(kind, list | tuple) for kind in types):
        return False
    return any(isinstance(entry, list | tuple) and _holds_tensors(entry) for entry in values)


def numbers(values: Any, what: str) -> np.ndarray:
    """The values in float64. `what` names them in the error for an entry that is no number."""
    values = on_host(values)
    array = np.asarray(values)
    if array.dtype.kind in NUMERIC_KINDS:
        return array.astype(np.float64, copy=False)
    # NumPy turns a list with one string into strings, and a fine time into an integer object.
    entries = array if array.dtype.kind in "Mm" else np.asarray(values, object)
    converted = np.empty(entries.size)
    for row, entry in enumerate(entries.flat):
        if is_missing(entry):
            converted[row] = math.nan
        elif is_real(entry):
            converted[row] = entry
        else:
            raise ValueError(
                f"{what} must be numeric, but row {row} is {entry!r}. {_advice(entry)}."
            )
    return converted.reshape(entries.shape)


def _advice(entry: Any) -> str:
    if isinstance(entry, str) and reads_as_number(entry):
        return "Convert that text to a number"
    if isinstance(entry, str):
        return "Correct it, or give text as a column of its own in a data frame"
    if isinstance(entry, complex):
        return "Give its real and imaginary parts as columns"
    return ADVICE_FOR_TIMES if is_time(entry) else "Convert it to a number"


def epsilon_of(dtype: Any) -> float:
    """The precision of a torch or NumPy dtype; float64's for any that is not floating."""
    if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
        return torch.finfo(dtype).eps
    if isinstance(dtype, np.dtype) and dtype.kind == "f":
        return float(np.finfo(dtype).eps)
    return torch.finfo(torch.float64).eps


def device_of(values: Any) -> torch.device:
    """That of a tensor; for a list, the first other than the host's in its first row."""
    if isinstance(values, Tensor):
        return values.device
    if not (isinstance(values, list | tuple) and values):
        return HOST
    first_row = values[0] if isinstance(values[0], list | tuple) else values[:1]
    return first_device_of(first_row)


def first_device_of(parts: Iterable[Any]) -> torch.device:
    """The first of their devices that is not the host's, if any."""
    return next((device for device in map(device_of, parts) if device != HOST), HOST)


def read_matrix(X: Any) -> Tensor:
    """(rows, columns) in float64, dense or CSR; a vector is a column. It may share X's memory."""
    if isinstance(X, Tensor):
        matrix = _read_tensor(X.clone() if X.is_inference() else X.detach())
    elif hasattr(X, "tocsr"):
        matrix = from_scipy(X)
    else:
        matrix = _read_rows(on_host(X)).to(device_of(X))
    if matrix.ndim == 1:
        return matrix[:, None]
    if matrix.ndim != 2:
        shape = tuple(matrix.shape)
        raise ValueError(f"X must have rows and columns, but has shape {shape}. Reshape it.")
    return matrix


def _read_tensor(X: Tensor) -> Tensor:
    if X.is_complex():
        raise ValueError("X must be real. Give its real and imaginary parts as columns.")
    if X.layout == torch.strided:
        return X.double()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        if X.ndim == 1:
            X = X.unsqueeze(1)
        if X.layout != torch.sparse_csr:
            X = X.to_sparse(X.ndim).to_sparse_csr()
    return sparse.with_values(X, X.values().double())


def _read_rows(X: Any) -> Tensor:
    check_rows_agree(X)
    array = np.asarray(X)
    if array.dtype.kind in NUMERIC_KINDS:
        return shared(array.astype(np.float64, copy=False))
    if array.ndim != 2:
        return shared(numbers(X, "X"))
    columns = enumerate(np.asarray(X, object).T)
    return shared(
        np.array([numbers(column, f"Column {index} of X") for index, column in columns])
    ).mT


def check_rows_agree(X: Any) -> None:
    """A list of rows must not be ragged."""
    if not isinstance(X, list | tuple):
        return
    lengths = [len(row) if is_sequence(row) else None for row in X]
    for row, length in enumerate(lengths):
        if length != lengths[0]:
            raise ValueError(
                f"Row {row} of X differs in length from row 0. Give each every column."
            )


def is_sequence(values: Any) -> bool:
    """Whether it holds several entries. Text is a single one."""
    has_length = hasattr(values, "__len__") and getattr(values, "ndim", 1) != 0
    return has_length and not isinstance(values, str | bytes)


def from_scipy(matrix: Any) -> Tensor:
    """Any of SciPy's sparse formats as CSR."""
    matrix = (matrix.reshape(-1, 1) if matrix.ndim == 1 else matrix).tocsr()
    if not matrix.has_canonical_format:
        matrix = matrix.copy()
        matrix.sum_duplicates()
    values = shared(numbers(matrix.data, "X"))
    return sparse.csr(shared(matrix.indptr), shared(matrix.indices), values, matrix.shape)


def select(matrix: Tensor, dim: int, indices: Tensor) -> Tensor:
    """Some rows (dim 0) or columns (dim 1) of a dense or CSR matrix. For CSR they must ascend."""
    if matrix.layout != torch.strided:
        return sparse.take_columns(matrix, indices) if dim else sparse.take_rows(matrix, indices)
    if dim:  # Several times faster than index_select.
        return matrix.gather(1, indices.expand(len(matrix), -1))
    return matrix.index_select(0, indices)


def dense_rows(matrix: Tensor, start: int, stop: int) -> Tensor:
    """matrix[start:stop] of a dense or CSR matrix."""
    if matrix.layout == torch.strided:
        return matrix[start:stop]
    return sparse.row_range(matrix, start, stop).to_dense()
