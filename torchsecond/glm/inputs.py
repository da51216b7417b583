"""Turns whatever holds the user's data into float64 tensors, or says which row or column is at fault."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.losses.families import Likelihood, as_proportions


class Table(NamedTuple):
    values: Tensor
    """Float64, dense or CSR. It may share the user's memory, and is never written to."""
    names: list[str]
    labelled: bool
    """Whether the names are the user's."""
    epsilon: float
    """Of the coarsest dtype in which a column was given."""


def csr(offsets: Tensor, columns: Tensor, values: Tensor, shape: Sequence[int]) -> Tensor:
    # MKL would convert 64-bit indices again in every product.
    index = torch.int32 if max(len(values), *shape) < 2**31 else torch.int64
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        return torch.sparse_csr_tensor(offsets.to(index), columns.to(index), values, tuple(shape), device=values.device)


def _as_csr(matrix: Tensor) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse")
        matrix = matrix if matrix.layout == torch.sparse_csr else matrix.to_sparse(matrix.ndim).to_sparse_csr()
    return csr(matrix.crow_indices(), matrix.col_indices(), matrix.values().double(), matrix.shape)


def _shared(array: np.ndarray) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def _numbers(values: Any, what: str) -> np.ndarray:
    """One column or vector in float64, with NaN for what is missing."""
    if hasattr(values, "isna") and not isinstance(values.dtype, np.dtype):
        values = values.to_numpy(object, na_value=math.nan)
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(np.float64, copy=False)
    for row, entry in enumerate(array.flat if array.dtype.kind in "Mm" else np.asarray(values, object).flat):
        is_real = hasattr(entry, "__float__") and not isinstance(entry, str | complex | np.datetime64 | np.timedelta64)
        if not (is_real or entry is None):
            raise ValueError(
                f"{what} must be numeric, but row {row} is {entry!r}. Encode text and categories as numbers, "
                "as pandas.get_dummies does."
            )
    return np.asarray(values, object).astype(np.float64)


def _unmasked(values: Any) -> Any:
    return np.ma.filled(values.astype(np.float64), math.nan) if np.ma.isMaskedArray(values) else values


def _epsilon(dtype: Any) -> float:
    if isinstance(dtype, torch.dtype):
        return torch.finfo(dtype if dtype.is_floating_point else torch.float64).eps
    return float(np.finfo(dtype if isinstance(dtype, np.dtype) and dtype.kind == "f" else np.float64).eps)


def read_table(X: Any) -> Table:
    """The design, not yet checked for NaN: that takes a pass which the caller makes anyway."""
    X = X.to_frame() if hasattr(X, "to_frame") else _unmasked(X)
    if hasattr(X, "columns") and hasattr(X, "iloc"):
        names = [str(name) for name in X.columns]
        columns = [_numbers(X.iloc[:, index], f"Column {name!r} of X") for index, name in enumerate(names)]
        values = _shared(np.array(columns).reshape(len(names), len(X))).mT
        return Table(values, names, True, max(map(_epsilon, [None, *X.dtypes])))
    if isinstance(X, Tensor):
        if X.is_complex():
            raise ValueError("X must be real, but is complex. Give its real and imaginary parts as columns.")
        X = X.clone() if X.is_inference() else X.detach()
        values = X.double() if X.layout == torch.strided else _as_csr(X.unsqueeze(1) if X.ndim == 1 else X)
    elif hasattr(X, "tocsr"):
        X = (X.reshape(-1, 1) if X.ndim == 1 else X).tocsr()
        if not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        values = csr(_shared(X.indptr), _shared(X.indices), _shared(_numbers(X.data, "X")), X.shape)
    else:
        values = _read_rows(X)
    values = values[:, None] if values.ndim == 1 else values
    if values.ndim != 2:
        raise ValueError(f"X must have rows and columns, but has shape {tuple(values.shape)}. Reshape it.")
    return Table(values, [f"x{index}" for index in range(values.shape[1])], False, _epsilon(getattr(X, "dtype", None)))


def _read_rows(X: Any) -> Tensor:
    try:
        array = np.asarray(X)
    except ValueError:
        row = next(row for row, entries in enumerate(X) if np.shape(entries) != np.shape(X[0]))
        raise ValueError(f"Row {row} of X differs in length from row 0. Give every row the same columns.") from None
    if array.dtype.kind not in "biuf" and array.ndim == 2:
        columns = np.asarray(X, object).T
        return _shared(np.array([_numbers(column, f"Column {index} of X") for index, column in enumerate(columns)])).mT
    return _shared(_numbers(X, "X"))


def check_finite(table: Table) -> None:
    matrix = table.values
    if (matrix if matrix.layout == torch.strided else matrix.values()).sum().isfinite():
        return
    if matrix.layout == torch.strided:
        places = (~matrix.isfinite()).nonzero()
    else:
        entries = matrix.to_sparse()
        places = entries.indices().mT[~entries.values().isfinite()]
    for row, column in places[:1].tolist():
        raise ValueError(
            f"X is NaN or infinite in column {repr(table.names[column]) if table.labelled else column}, row {row} "
            f"({len(places)} such entries in all). Drop those rows or fill them in."
        )


def read_vector(values: Any, name: str, matrix: Tensor) -> Tensor:
    """One finite number for each row of the matrix, on its device."""
    if hasattr(values, "columns") and len(values.columns) == 1:
        values = values.iloc[:, 0]
    if isinstance(values, Tensor) and not values.is_complex():
        vector = values.detach().to_dense()
    else:
        vector = _shared(_numbers(_unmasked(values), name))
    vector = vector.to(matrix.device, torch.float64, copy=True)
    if vector.shape not in ((len(matrix),), (len(matrix), 1)):
        raise ValueError(
            f"{name} has shape {tuple(vector.shape)} but X has {len(matrix)} rows. Give one number for each row."
        )
    vector = vector.flatten()
    _require(vector.isfinite(), vector, name, "finite, not NaN or infinite", "Drop that row or fill it in")
    return vector


def _require(holds: Tensor, vector: Tensor, name: str, wording: str, remedy: str) -> None:
    if not holds.all():
        row = int((~holds).nonzero()[0])
        raise ValueError(f"{name} must be {wording}, but row {row} is {vector[row]:g}. {remedy}.")


class Observations(NamedTuple):
    y: Tensor
    weights: Tensor
    offset: Tensor


def read_observations(y: Any, weights: Any, offset: Any, matrix: Tensor, likelihood: Likelihood) -> Observations:
    family, y = likelihood.family, read_vector(y, "y", matrix)
    y = as_proportions(y) if likelihood.names[0] == "binomial" else y
    _require(family.accepts(y), y, f"For the {family.name} family, y", family.responses, "Recode it or change family")
    weights = torch.ones_like(y) if weights is None else read_vector(weights, "weights", matrix)
    _require(weights >= 0, weights, "weights", "zero or positive", "Give a row no weight to leave it out")
    if not weights.any():
        raise ValueError("There is nothing to fit: X has no rows, or all weights are zero.")
    return Observations(y, weights, torch.zeros_like(y) if offset is None else read_vector(offset, "offset", matrix))
