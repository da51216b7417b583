"""The columns of pandas, polars and pyarrow, read through narwhals as numbers or as labels."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from torchsecond.tables.arrays import advice_for, is_missing, numbers


class Labels(NamedTuple):
    codes: np.ndarray
    """Each row's place among the levels, or −1 if it is missing."""
    levels: list[Any]
    is_declared: bool
    """Whether the user made it a category, or it is merely text."""


Column = np.ndarray | Labels


def _is_plain(values: Any) -> bool:
    return isinstance(values, Tensor | np.ndarray | list | tuple | range) or hasattr(values, "tocsr")


def named_columns(X: Any) -> list[tuple[str, Any]] | None:
    """The columns of a frame, a series, a record array or a mapping. None for anything else."""
    if isinstance(X, np.ndarray) and X.dtype.names:
        return [(name, X[name]) for name in X.dtype.names]
    if isinstance(X, Mapping):
        return [(str(name), [values] if np.isscalar(values) else values) for name, values in X.items()]
    if _is_plain(X):
        return None
    import narwhals

    if narwhals.dependencies.is_pandas_like_dataframe(X):  # Its labels may be anything, and may repeat.
        return [(str(name), column) for name, column in X.items()]
    table = narwhals.from_native(X, allow_series=True, pass_through=True)
    table = table.collect() if isinstance(table, narwhals.LazyFrame) else table
    if isinstance(table, narwhals.Series):
        return [(str(table.name or 0), X)]
    return [(column.name, column) for column in table.iter_columns()] if isinstance(table, narwhals.DataFrame) else None


def read_column(values: Any, what: str) -> Column:
    """Numbers keep their dtype unless some are missing."""
    if isinstance(values, Tensor):
        return _read_array(values.detach().to_dense().cpu().numpy(), what)
    if _is_plain(values):
        return _read_array(values, what)
    import narwhals

    if isinstance(values, getattr(narwhals.dependencies.get_pyarrow(), "Array", ())):
        values = narwhals.dependencies.get_pyarrow().chunked_array([values])
    elif type(values).__name__ == "Categorical":
        values = narwhals.dependencies.get_pandas().Series(values)
    series = narwhals.from_native(values, series_only=True, pass_through=True)
    if not isinstance(series, narwhals.Series):
        return _read_array(values, what)
    dtype = series.dtype
    if dtype in (narwhals.Categorical, narwhals.Enum, narwhals.String):
        return _read_labels(series, what)
    if dtype.is_temporal():
        raise ValueError(f"{what} holds {dtype}. {advice_for(np.datetime64())}.")
    if (dtype.is_numeric() or dtype == narwhals.Boolean) and (series.null_count() or dtype == narwhals.Decimal):
        series = series.cast(narwhals.Float64)
    return _read_array(series.to_numpy(), what)


def _read_labels(series: Any, what: str) -> Column:
    import narwhals

    native, is_declared = series.to_native(), series.dtype != narwhals.String
    if hasattr(native, "factorize"):  # pandas has the codes at hand, and its text may hide other things.
        codes, levels = native.factorize(sort=is_declared)
        if is_declared:
            return Labels(codes, levels.tolist(), True)
        return (
            _sorted(codes, levels.tolist())
            if all(isinstance(level, str) for level in levels)
            else numbers(native, what)
        )
    # Elsewhere an order that was not asked for is that of first sight, and means nothing.
    if series.dtype == narwhals.Enum:
        levels = list(series.dtype.categories)
    elif getattr(getattr(native, "type", None), "ordered", False):
        levels = native.combine_chunks().dictionary.to_pylist()
    else:
        levels = sorted(set(series.drop_nulls().unique().to_list()))
    text = series.cast(narwhals.String)
    names = narwhals.new_series("", levels, backend=series.implementation).cast(narwhals.String).to_list()
    codes = text.replace_strict(names, range(len(names)), return_dtype=narwhals.Int64).fill_null(-1) if names else None
    return Labels(np.full(len(series), -1) if codes is None else codes.to_numpy(), levels, is_declared)


def _read_array(values: Any, what: str) -> Column:
    array = np.asarray(values)
    if array.dtype.kind in "biuf" and not np.ma.isMaskedArray(values):
        return array
    entries = np.asarray(values, object).ravel().tolist() if array.dtype.kind in "OUST" else []
    if any(isinstance(entry, str) for entry in entries) and all(isinstance(e, str) or is_missing(e) for e in entries):
        return as_labels(entries)
    return numbers(values, what)


def as_labels(column: Column | list[Any]) -> Labels:
    if isinstance(column, Labels):
        return column
    if isinstance(column, np.ndarray):
        levels, codes = np.unique(column.ravel(), return_inverse=True)
        return Labels(np.where(column.ravel() == column.ravel(), codes, -1), levels.tolist(), False)
    places: dict[Any, int] = {}
    codes = np.array([-1 if is_missing(entry) else places.setdefault(entry, len(places)) for entry in column], int)
    return _sorted(codes, list(places))


def _sorted(codes: np.ndarray, levels: list[Any]) -> Labels:
    order = sorted(range(len(levels)), key=levels.__getitem__)
    return Labels(np.append(np.argsort(order), -1).astype(int)[codes], [levels[index] for index in order], False)
