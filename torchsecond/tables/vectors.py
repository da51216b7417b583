"""What comes with X as a value for each row: responses, weights, offsets and group labels."""

from collections.abc import Iterator, Mapping, ValuesView
from typing import cast

import numpy as np

from torchsecond.tables.arrays import on_host
from torchsecond.tables.columns import Labels, as_numbers, read_column, read_labels
from torchsecond.tables.containers import Entries, is_sequence
from torchsecond.tables.frames import named_columns


def split_columns(values: object, name: str, count: int, max_columns: int = 1) -> list[Entries]:
    """The columns of a vector, matrix or table, with their entries as they are.

    It raises a ValueError, which calls the argument `name`, unless there are `count` rows and
    from one to `max_columns` columns.
    """
    columns, shape = _columns_and_shape(_listed(values, count))
    if shape[:1] != (count,) or len(shape) > 2 or not 1 <= len(columns) <= max_columns:
        raise ValueError(f"{name} has shape {shape} but X has {count} rows. Give one for each row.")
    return columns


def _columns_and_shape(values: object) -> tuple[list[Entries], tuple[int, ...]]:
    """Of a table, a list or an array. A table of one column has a vector's shape."""
    if named := named_columns(values):
        columns = [column for _, column in named]
        if len(columns) == 1:
            return columns, (len(columns[0]),)
        return columns, (len(columns[0]), len(columns))
    values = on_host(values)
    if isinstance(values, list | tuple):
        if not (values and is_sequence(values[0])):
            return [values], (len(values),)
        values = np.asarray(values, object)
    # NumPy gives anything a shape. The caller refuses one that is not a vector's or a matrix's.
    array = cast(np.ndarray, values)
    shape = np.shape(array)
    if len(shape) == 2:
        return list(np.asarray(array).T), shape
    return [array], shape


def _listed(values: object, count: int) -> object:
    """As a list, if it is an iterator or a mapping from rows to entries. pandas takes those too."""
    if isinstance(values, Mapping) and len(values) == count:
        is_of_columns = any(map(is_sequence, values.values()))
        if not is_of_columns:
            return list(values.values())
    return list(values) if isinstance(values, Iterator | ValuesView) else values


def read_vector(values: object, name: str, count: int) -> np.ndarray:
    """One number for each row, in float64. A single one stands for all."""
    if np.isscalar(values) or getattr(values, "ndim", 1) == 0:
        values = np.full(count, on_host(values))
    (column,) = split_columns(values, name, count)
    return as_numbers(read_column(column, name), name)


def read_groups(values: object, name: str, count: int) -> Labels:
    """One label of any kind for each row. In a list, a tuple is one label."""
    values = _listed(values, count)
    if isinstance(values, list) and len(values) == count and all(map(_is_plain_tuple, values)):
        return read_labels(values)
    (column,) = split_columns(values, name, count)
    return read_labels(column)


def _is_plain_tuple(label: object) -> bool:
    return type(label) is tuple


def require(holds: np.ndarray, vector: np.ndarray, name: str, wording: str, remedy: str) -> None:
    """Raise a ValueError that names the first row of `vector` for which `holds` is False.

    The message is "<name> must be <wording>, but row ... <remedy>."
    """
    if not holds.all():
        row = int(holds.argmin())
        raise ValueError(f"{name} must be {wording}, but row {row} is {vector[row]:g}. {remedy}.")
