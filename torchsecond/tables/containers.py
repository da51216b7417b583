"""Tells the kinds of container apart by their attributes, without importing their libraries.

The user's data come in as `object`. A check here gives them the type that it has found.
"""

import sys
from collections.abc import Iterable, Iterator, Sized
from typing import TYPE_CHECKING, Protocol, Self, TypeGuard, cast

import numpy as np
from torch import Tensor

if TYPE_CHECKING:
    from scipy.sparse import sparray


class Entries(Protocol):
    """A list, array, tensor or series: its entries may be single values, or rows."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[object]: ...

    def __getitem__(self, position: int, /) -> object: ...


class PandasIndex(Protocol):
    def __len__(self) -> int: ...

    def equals(self, other: object) -> bool: ...


class PandasObject(Protocol):
    """A series or a data frame."""

    ndim: int
    index: PandasIndex

    def items(self) -> Iterable[tuple[object, Entries]]:
        """A frame's names and columns. A series gives its index and its values."""

    def isna(self) -> Self: ...

    def astype(self, dtype: str) -> Self: ...

    def to_numpy(self, dtype: type, *, na_value: float) -> np.ndarray: ...


def is_sequence(values: object) -> TypeGuard[Entries]:
    """Whether it holds entries. A text, or an array without dimensions, is a single value."""
    has_length = hasattr(values, "__len__") and getattr(values, "ndim", 1) != 0
    return has_length and not isinstance(values, str | bytes)


def is_scipy_sparse(values: object) -> TypeGuard["sparray"]:
    """Whether it is a sparse array or a sparse matrix of SciPy's, in any format."""
    return hasattr(values, "tocsr")


def is_pandas(values: object) -> TypeGuard[PandasObject]:
    return hasattr(values, "iloc")


def wrap_pandas_array(values: object) -> object:
    """An index or an extension array of pandas as a series. Anything else as it is."""
    pandas = sys.modules.get("pandas")
    if pandas is None:
        return values
    if isinstance(values, pandas.Index):
        return pandas.Series(values.to_flat_index())
    if isinstance(values, pandas.api.extensions.ExtensionArray):
        return pandas.Series(values)
    return values


def is_array_or_list(values: object) -> bool:
    """If so it is no data frame or series, and narwhals need not be imported to read it."""
    return is_scipy_sparse(values) or isinstance(values, Tensor | np.ndarray | list | tuple | range)


def length_of(values: object) -> int:
    """`len`, for a value that has not been checked. It raises `len`'s TypeError if it has none."""
    return len(cast(Sized, values))
