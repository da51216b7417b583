"""What comes with X as a value for each row: responses, weights, offsets and group labels."""

from collections.abc import Iterator, Mapping, ValuesView
from typing import Any

import numpy as np

from torchsecond.tables.arrays import is_sequence, on_host
from torchsecond.tables.columns import Labels, as_numbers, read_column, read_labels
from torchsecond.tables.frames import named_columns


def split_columns(values: Any, name: str, count: int, max_columns: int = 1) -> list[Any]:
    """The columns of `values`, unread, once its shape is known to suit `count` rows."""
    values = _listed(values, count)
    named = named_columns(values)
    if named:
        columns = [column for _, column in named]
        shape: tuple[int, ...] = (len(columns[0]), len(columns))
        if len(columns) == 1:
            shape = shape[:1]
    else:
        values = on_host(values)
        if isinstance(values, list | tuple) and values and is_sequence(values[0]):
            values = np.asarray(values, object)
        shape = (len(values),) if isinstance(values, list | tuple) else np.shape(values)
        columns = list(np.asarray(values).T) if len(shape) == 2 else [values]
    if shape[:1] != (count,) or len(shape) > 2 or not 1 <= len(columns) <= max_columns:
        raise ValueError(f"{name} has shape {shape} but X has {count} rows. Give one for each row.")
    return columns


def _listed(values: Any, count: int) -> Any:
    """As a list, if it is an iterator or a mapping from rows to entries. pandas takes those too."""
    has_key_for_each_row = isinstance(values, Mapping) and len(values) == count
    if has_key_for_each_row and not any(map(is_sequence, values.values())):
        values = values.values()
    return list(values) if isinstance(values, Iterator | ValuesView) else values


def read_vector(values: Any, name: str, count: int) -> np.ndarray:
    """One number for each row, in float64. A single one stands for all."""
    if np.isscalar(values) or getattr(values, "ndim", 1) == 0:
        values = np.full(count, on_host(values))
    (column,) = split_columns(values, name, count)
    return as_numbers(read_column(column, name), name)


def read_groups(values: Any, name: str, count: int) -> Labels:
    """One label of any kind for each row. In a list, a tuple is one label."""
    values = _listed(values, count)
    is_list_of_tuples = isinstance(values, list) and all(type(label) is tuple for label in values)
    if not (is_list_of_tuples and len(values) == count):
        (values,) = split_columns(values, name, count)
    return read_labels(values)


def require(holds: np.ndarray, vector: np.ndarray, name: str, wording: str, remedy: str) -> None:
    """Name the first row for which it does not hold."""
    if not holds.all():
        row = int(holds.argmin())
        raise ValueError(f"{name} must be {wording}, but row {row} is {vector[row]:g}. {remedy}.")
