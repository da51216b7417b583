"""Tensors, arrays, sparse matrices and lists as float64, with NaN for what is missing."""

import datetime
import math
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, SupportsFloat, TypeGuard, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchsecond.linalg.arrays import shared
from torchsecond.tables import sparse
from torchsecond.tables.containers import is_scipy_sparse, is_sequence
from torchsecond.tables.numeric_text import reads_as_number

if TYPE_CHECKING:
    from scipy.sparse import sparray

_Values = TypeVar("_Values")

HOST = torch.device("cpu")
NUMERIC_KINDS = "biuf"
"""NumPy's letters for the dtypes of booleans and real numbers."""
TIME_KINDS = "Mm"
"""NumPy's letters for the dtypes of dates and durations."""
ADVICE_FOR_TIMES = "Convert dates and durations to a number, such as days since a start"
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


def is_missing(entry: object) -> bool:
    """None, NaN, NaT, pandas' NA or a masked entry."""
    if entry is None or entry is np.ma.masked or type(entry).__name__ == "NAType":
        return True
    # NaN and NaT differ from themselves. For an array, the comparison gives an array.
    differs_from_itself = entry != entry
    return isinstance(differs_from_itself, bool | np.bool_) and bool(differs_from_itself)


def is_time(entry: object) -> bool:
    """A date, a time of day, a duration or pandas' Period."""
    return isinstance(entry, _TIME_TYPES) or type(entry).__name__ == "Period"


def is_real(entry: object) -> TypeGuard[SupportsFloat]:
    """A real number of any type. NumPy's texts, times and complex numbers have `__float__` too."""
    is_other = isinstance(entry, str | bytes | complex | np.complexfloating) or is_time(entry)
    return hasattr(entry, "__float__") and not is_other


def on_host(values: _Values) -> _Values | np.ndarray | list[object]:
    """The values with each tensor as a NumPy array, also within lists and tuples.

    A masked array becomes a plain one, with NaN or None for its masked entries. Anything else is
    returned as it is.
    """
    if isinstance(values, Tensor):
        tensor = values.detach().to_dense().cpu()
        if tensor.dtype == torch.bfloat16:  # NumPy has no such dtype.
            tensor = tensor.float()
        return tensor.numpy()
    if isinstance(values, np.ma.MaskedArray):
        mask = np.ma.getmaskarray(values)
        if values.dtype.kind in NUMERIC_KINDS:
            return np.where(mask, math.nan, values.data)
        return np.where(mask, np.array(None), values.data)
    if isinstance(values, list | tuple) and _holds_tensors(values):
        return [on_host(entry) for entry in values]
    return values


def _holds_tensors(values: Sequence[object]) -> bool:
    """At any depth. Each distinct type is tested once, which is fast on a long list."""
    types = set(map(type, values))
    if any(issubclass(kind, Tensor) for kind in types):
        return True
    if not any(issubclass(kind, list | tuple) for kind in types):
        return False
    return any(isinstance(entry, list | tuple) and _holds_tensors(entry) for entry in values)


def numbers(values: object, what: str) -> np.ndarray:
    """The values in float64. `what` names them in the error for an entry that is no number."""
    values = on_host(values)
    array = np.asarray(values)
    if array.dtype.kind in NUMERIC_KINDS:
        return array.astype(np.float64, copy=False)
    # If one entry of a list is text, NumPy has made them all text, so they are read again as
    # objects. Times are not, since those in nanoseconds would turn into integers.
    entries = array if array.dtype.kind in TIME_KINDS else np.asarray(values, object)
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


def _advice(entry: object) -> str:
    if isinstance(entry, str) and reads_as_number(entry):
        return "Convert that text to a number"
    if isinstance(entry, str):
        return "Correct it, or give text as a column of its own in a data frame"
    if isinstance(entry, complex):
        return "Give its real and imaginary parts as columns"
    return ADVICE_FOR_TIMES if is_time(entry) else "Convert it to a number"


def epsilon_of(dtype: object) -> float:
    """The precision of a torch or NumPy dtype; float64's for any that is not floating."""
    if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
        return torch.finfo(dtype).eps
    if isinstance(dtype, np.dtype) and dtype.kind == "f":
        return float(np.finfo(dtype).eps)
    return torch.finfo(torch.float64).eps


def device_of(values: object) -> torch.device:
    """A tensor's device. For a list, `first_device_of` its first row or entry. Else the host."""
    if isinstance(values, Tensor):
        return values.device
    if not (isinstance(values, list | tuple) and values):
        return HOST
    first_row = values[0] if isinstance(values[0], list | tuple) else values[:1]
    return first_device_of(first_row)


def first_device_of(parts: Iterable[object]) -> torch.device:
    """The first of their devices that is not the host's, if any."""
    return next((device for device in map(device_of, parts) if device != HOST), HOST)


def read_matrix(X: object) -> Tensor:
    """(rows, columns) in float64, dense or CSR; a vector is a column. It may share X's memory."""
    if isinstance(X, Tensor):
        # Autograd cannot save a tensor that was made in inference mode, but can save its clone.
        matrix = _read_tensor(X.clone() if X.is_inference() else X.detach())
    elif is_scipy_sparse(X):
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


def _read_rows(X: object) -> Tensor:
    """A NumPy array or a list, in float64 and in its own shape."""
    check_rows_agree(X)
    array = np.asarray(X)
    if array.dtype.kind in NUMERIC_KINDS:
        return shared(array.astype(np.float64, copy=False))
    if array.ndim != 2:
        return shared(numbers(X, "X"))
    # Column by column, so that an error can name the column.
    columns = np.asarray(X, object).T
    converted = [numbers(column, f"Column {index} of X") for index, column in enumerate(columns)]
    return shared(np.array(converted)).mT


def check_rows_agree(X: object) -> None:
    """A list of rows must not be ragged."""
    if not isinstance(X, list | tuple):
        return
    lengths = [len(row) if is_sequence(row) else None for row in X]
    for row, length in enumerate(lengths):
        if length != lengths[0]:
            raise ValueError(
                f"Row {row} of X differs in length from row 0. Give each every column."
            )


def from_scipy(matrix: "sparray") -> Tensor:
    """Any of SciPy's sparse formats as a CSR tensor in float64. A vector becomes a column."""
    if matrix.ndim == 1:
        matrix = matrix.reshape(-1, 1)
    matrix = matrix.tocsr()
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
