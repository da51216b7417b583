"""The forms in which f may want its `xdata`: an array, a dictionary of columns, or as it came."""

import math
from collections.abc import Callable, Hashable, Mapping
from enum import Enum
from typing import Protocol, TypeGuard

import numpy as np
import torch
from torch import Tensor

from torchsecond.batch.records import Rows
from torchsecond.curves.arrays import as_tensor, converted

X = object
"""`xdata` in one of its forms: a tensor, a `Columns`, or the user's own object."""


class Form(Enum):
    """How xdata is handed to f."""

    ARRAY = "array"
    """As one tensor, or one array."""
    COLUMNS = "columns"
    """As `Columns`."""
    ORIGINAL = "original"
    """As the user's own object, such as a data frame."""


class Columns(dict[Hashable, object]):
    """A table's columns by name: tensors where they hold numbers, and otherwise as they came."""


class _Indexable(Protocol):
    def __getitem__(self, name: Hashable, /) -> object: ...


def possible_forms(xdata: object, has_own_x: bool) -> list[Form]:
    """In the order in which to try them."""
    if isinstance(xdata, Mapping):
        forms = [Form.COLUMNS]
    elif _is_indexable(xdata) and _column_names(xdata) is not None:
        forms = [Form.ARRAY, Form.COLUMNS]
    elif isinstance(xdata, Tensor | np.ndarray | list | tuple):
        return [Form.ARRAY]
    else:
        forms = [Form.ARRAY]
    # An object of unknown structure cannot be shared out among the fits.
    return forms if has_own_x else [*forms, Form.ORIGINAL]


def read_x(xdata: object, form: Form, like: Tensor, name: str = "xdata") -> X:
    """With its numbers in the precision and on the device of `like`."""
    if form is Form.ORIGINAL:
        return xdata
    if form is Form.ARRAY:
        return converted(as_tensor(xdata, name), like)
    if not _is_indexable(xdata) or (names := _column_names(xdata)) is None:
        raise ValueError(f"{name} must be a table or a dictionary of columns, as f was given one.")
    return Columns({column: _read_column(xdata[column], like) for column in names})


def map_x(function: Callable[[Tensor], object], x: X) -> X:
    """`function` of each of its tensors."""
    if isinstance(x, Tensor):
        return function(x)
    if isinstance(x, Columns):
        return Columns({name: map_x(function, column) for name, column in x.items()})
    return x


def tensors_of(x: X) -> list[Tensor]:
    parts = x.values() if isinstance(x, Columns) else [x]
    return [part for part in parts if isinstance(part, Tensor)]


def select_x(x: X, has_own_x: bool, rows: Rows | int) -> X:
    """The x of some fits. A shared one is returned whole."""
    return map_x(lambda tensor: tensor[rows], x) if has_own_x else x


def by_fit(x: X, batch: tuple[int, ...], name: str = "xdata") -> X:
    """Each fit's own x, with the batch's dimensions made one. A table's columns may be shared."""

    def flattened(tensor: Tensor) -> Tensor:
        # A column without the batch's dimensions is shared, unless it has a number for each fit.
        if isinstance(x, Columns) and tensor.ndim <= 1 and tensor.shape != batch:
            tensor = tensor.expand(batch + tensor.shape)
        if tensor.shape[: len(batch)] != batch:
            shapes = f"begin with the batch's shape {batch}, but is {tuple(tensor.shape)}"
            raise ValueError(f"With batched_x=True, {name} must {shapes}.")
        return tensor.reshape(math.prod(batch), *tensor.shape[len(batch) :])

    return map_x(flattened, x)


def without_nan(x: X) -> X:
    """An array with its NaN replaced by the largest value on the same curve, which f can take."""
    if not isinstance(x, Tensor) or x.ndim == 0 or x.is_complex() or not x.isnan().any():
        return x
    largest = x.detach().nan_to_num(-math.inf).amax(-1, keepdim=True)
    return torch.where(x.isnan(), largest, x)


def _is_indexable(xdata: object) -> TypeGuard[_Indexable]:
    """An object that is not may have an attribute `columns`, as a grid does, but is no table."""
    return hasattr(xdata, "__getitem__")


def _column_names(xdata: object) -> list[Hashable] | None:
    """Of a mapping, a record array, or a table of pyarrow, pandas or polars."""
    if isinstance(xdata, Mapping):
        return list(xdata)
    if isinstance(xdata, np.ndarray):
        return list(xdata.dtype.names) if xdata.dtype.names else None
    for attribute in ("column_names", "columns"):
        if hasattr(xdata, attribute):
            return list(getattr(xdata, attribute))
    return None


def _read_column(column: object, like: Tensor) -> object:
    """A tensor like `like`, or one of booleans for a mask. A scalar or text stays as it is."""
    if np.isscalar(column):
        return column
    if str(getattr(column, "dtype", "")) in ("bool", "torch.bool", "Boolean"):
        return as_tensor(column, "a column").bool().to(like.device)
    try:
        return converted(as_tensor(column, "a column"), like)
    except ValueError:  # Text or dates, which f may not even use.
        return column
