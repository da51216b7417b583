"""The user's function of one curve, evaluated for many rows of parameters.

A torch function is mapped by `torch.vmap`. A NumPy function that broadcasts is given each parameter
as a column. Any other is called row by row. A call for many rows that fails is split in halves, so
an error costs only the row that caused it, whose values are NaN.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsecond.curves.calling import Function, Library, ShapeError, call, numeric_array, to_numpy
from torchsecond.curves.xdata import Columns, X, map_x, select_x

# These are faults of the program or the machine. No shorter step would cure them.
_FATAL_ERRORS = (
    NameError,
    AttributeError,
    ImportError,
    OSError,
    MemoryError,
    torch.OutOfMemoryError,
)
# NumPy rounds arrays and scalars differently, but by far less than this share of a curve.
_BROADCAST_TOLERANCE = 1e-12


def map_over_fits(
    function: Callable[[X, Tensor], Tensor],
    x: X,
    has_own_x: bool,
    params: Tensor,
) -> Tensor:
    """`function` of each fit's x and row of `params`, in one call through `torch.vmap`."""
    if not has_own_x:
        return torch.vmap(lambda row: function(x, row))(params)
    if not isinstance(x, Columns):
        return torch.vmap(function)(x, params)
    # vmap maps only tensors. The other columns are the same for every fit.
    mapped = {name: column for name, column in x.items() if isinstance(column, Tensor)}
    return torch.vmap(lambda own, row: function(Columns(x | own), row))(mapped, params)


class BatchedFunction(ABC):
    """Call it with x and (rows, P) parameters, for (rows, *shape) values.

    Attributes:
        takes_batches: whether to try many rows in one call. `try_batches` sets it.
        last_error: the latest exception that was turned into NaN.
    """

    def __init__(
        self,
        f: Function,
        library: Library,
        has_own_x: bool,
        shape: tuple[int, ...],
        is_complex: bool,
    ) -> None:
        self.f = f
        self._has_own_x = has_own_x
        self._shape = shape
        self.library = library
        self.is_complex = is_complex
        self.takes_batches = False
        self.last_error: str | None = None

    def __call__(self, x: X, params: Tensor) -> Tensor:
        if not self.takes_batches or len(params) == 1:
            return self._one_by_one(x, params)
        try:
            return self._together(x, params)
        except (MemoryError, torch.OutOfMemoryError):
            raise
        except Exception:
            middle = len(params) // 2
        halves = (slice(middle), slice(middle, None))
        return torch.cat(
            [self(select_x(x, self._has_own_x, half), params[half]) for half in halves],
        )

    def try_batches(self, x: X, params: Tensor) -> None:
        """Learn from a few rows, which should differ in every way, whether one call serves all."""
        try:
            self._together(x, params)
        except Exception:  # It was written for numbers, and may do anything with arrays.
            return
        self.takes_batches = True

    @abstractmethod
    def _together(self, x: X, params: Tensor) -> Tensor:
        """In one call. Raises if that does not give each row its own values."""

    @abstractmethod
    def _one_by_one(self, x: X, params: Tensor) -> Tensor: ...

    def _excuse(self, error: Exception) -> None:
        """Note an error whose row will be NaN, or raise it again if it is fatal."""
        if isinstance(error, _FATAL_ERRORS):
            raise error
        self.last_error = repr(error)

    def _check_real(self, output_is_complex: bool) -> None:
        if output_is_complex and not self.is_complex:
            raise ShapeError("f returned complex values for real data")


class TensorFunction(BatchedFunction):
    """A function that is given tensors. The values keep their graph.

    It also takes (rows, P, M) parameters, a copy for each point.
    """

    def _together(self, x: X, params: Tensor) -> Tensor:
        return map_over_fits(partial(self._one, self.library), x, self._has_own_x, params)

    def _one_by_one(self, x: X, params: Tensor) -> Tensor:
        if len(params) == 1:
            return self._one_or_nan(select_x(x, self._has_own_x, 0), params.squeeze(0))[None]
        curves = []
        for index, row in enumerate(params.unbind()):
            curves.append(self._one_or_nan(select_x(x, self._has_own_x, index), row))
        return torch.stack(curves)

    def _one_or_nan(self, x: X, params: Tensor) -> Tensor:
        """One fit's values, or NaN if f raises an error."""
        try:
            return self._one(self.library, x, params)
        except Exception as error:
            self._excuse(error)
            may_be_from_numpy = self.library is Library.TORCH and "numpy" in str(error)
        # f may use NumPy on a branch that it did not take at the start.
        if may_be_from_numpy:
            try:
                return self._one(Library.MIXED, x, params)
            except Exception as error:
                self._excuse(error)
        return params.new_full(self._shape, math.nan, dtype=self._dtype(params))

    def _one(self, library: Library, x: X, params: Tensor) -> Tensor:
        values = call(self.f, library, x, params)
        self._check_real(values.is_complex())
        if values.dtype is not self._dtype(params):
            values = values.to(self._dtype(params))
        return values if values.shape == self._shape else values.expand(self._shape)

    def _dtype(self, params: Tensor) -> torch.dtype:
        return params.dtype.to_complex() if self.is_complex else params.dtype


class ArrayFunction(BatchedFunction):
    """A function that is given NumPy's arrays.

    f does not promise to broadcast, so each call for many rows is checked on its first and last.
    """

    def _together(self, x: X, params: Tensor) -> Tensor:
        arrays = map_x(self._points_last, x)
        columns = to_numpy(params).T[..., None].copy()  # (P, rows, 1)
        values = numeric_array(self.f(arrays, *columns)).copy()  # f may reuse its own array.
        self._check_real(values.dtype.kind == "c")
        if values.shape != (len(params), *self._shape):
            raise ShapeError("f does not broadcast")
        ends = slice(None, None, len(params) - 1)
        expected = self._rows(select_x(x, self._has_own_x, ends), params[ends])
        if not _agree(values[ends], expected):
            raise ShapeError("f mixes the rows")
        return self._as_tensor(values.astype(expected.dtype, copy=False), params)

    def _points_last(self, tensor: Tensor) -> np.ndarray:
        """Each fit's own (K, M) as (K, rows, M), so that x[k] is still one variable."""
        if not self._has_own_x:
            return to_numpy(tensor)
        return to_numpy(tensor[:, None] if tensor.ndim == 1 else tensor.movedim(0, -2))

    def _one_by_one(self, x: X, params: Tensor) -> Tensor:
        return self._as_tensor(self._rows(x, params), params)

    def _rows(self, x: X, params: Tensor) -> np.ndarray:
        """(rows, *shape), by a call for each row. NaN where f raises an error."""
        dtype = np.complex128 if self.is_complex else np.float64
        values = np.full((len(params), *self._shape), math.nan, dtype)
        arrays = None if self._has_own_x else map_x(to_numpy, x)
        for index, row in enumerate(to_numpy(params).copy()):
            if self._has_own_x:
                arrays = map_x(to_numpy, select_x(x, True, index))
            try:
                output = numeric_array(self.f(arrays, *row))
                self._check_real(output.dtype.kind == "c")
                values[index] = output
            except Exception as error:
                self._excuse(error)
        return values

    def _as_tensor(self, values: np.ndarray, params: Tensor) -> Tensor:
        dtype = params.dtype.to_complex() if self.is_complex else params.dtype
        return torch.from_numpy(values).to(dtype).to(params.device)


def _agree(found: np.ndarray, expected: np.ndarray) -> bool:
    """Whether they are finite in the same places, and each row is the same up to rounding."""
    if (found == expected).all():
        return True
    is_finite = np.isfinite(expected)
    if (np.isfinite(found) != is_finite).any():
        return False
    sizes = np.where(is_finite, np.abs(expected), 0).reshape(len(expected), -1).max(1)
    errors = np.where(is_finite, np.abs(found - expected), 0).reshape(len(expected), -1).max(1)
    return bool((errors <= _BROADCAST_TOLERANCE * sizes).all())
