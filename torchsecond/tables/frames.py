"""Takes a table apart into named columns, whichever library or layout holds it."""

from collections.abc import Iterable, Iterator, KeysView, Mapping, Sequence, ValuesView
from typing import TypeVar, cast

import numpy as np

from torchsecond.tables.caller import warn_caller
from torchsecond.tables.containers import Entries, is_array_or_list, is_pandas, is_sequence

NamedColumns = list[tuple[str, Entries]]
"""Each column's name, and its entries in whatever container the user had them."""

_Key = TypeVar("_Key")


def named_columns(X: object) -> NamedColumns | None:
    """The columns of a frame, a series, a record array, a mapping or a list of mappings.

    None for anything else.
    """
    if isinstance(X, np.ndarray | np.void) and X.dtype.names:
        records = np.atleast_1d(X)
        return [(name, records[name]) for name in X.dtype.names]
    if isinstance(X, Mapping):
        return _columns_of_mapping(X)
    if isinstance(X, list | tuple) and X and all(isinstance(row, Mapping) for row in X):
        return columns_of_records(X)
    if is_array_or_list(X):
        return None
    import narwhals

    # narwhals is bypassed for a pandas frame, whose names may be of any type, and may repeat.
    if is_pandas(X) and narwhals.dependencies.is_pandas_like_dataframe(X):
        return [(str(name), column) for name, column in X.items()]
    table = narwhals.from_native(X, allow_series=True, pass_through=True)
    if isinstance(table, narwhals.LazyFrame):
        table = table.collect()
    if isinstance(table, narwhals.Series):
        return [(str(table.name or 0), cast(Entries, X))]
    if isinstance(table, narwhals.DataFrame):
        return [(column.name, column) for column in table.iter_columns()]
    return None


def columns_of_records(records: Sequence[Mapping[_Key, object]]) -> NamedColumns:
    """From a mapping for each row. A name that a row lacks is missing there."""
    return [(str(name), [row.get(name) for row in records]) for name in _all_keys(records)]


def _all_keys(mappings: Iterable[Mapping[_Key, object]]) -> list[_Key]:
    """In the order of first sight."""
    return list(dict.fromkeys(key for mapping in mappings for key in mapping))


def _columns_of_mapping(mapping: Mapping[object, object]) -> NamedColumns:
    """As in pandas, a single value stands for every row, and inner mappings align on their keys."""
    warn_if_indices_differ({f"column {name!r}": values for name, values in mapping.items()})
    row_keys = _all_keys(values for values in mapping.values() if isinstance(values, Mapping))
    columns: list[tuple[str, object]] = []
    for name, values in mapping.items():
        if isinstance(values, Mapping):
            values = [values.get(key) for key in row_keys]
        elif isinstance(values, Iterator | ValuesView | KeysView):
            values = list(values)
        columns.append((str(name), values))
    count = next((len(values) for _, values in columns if is_sequence(values)), 1)
    return [(name, values if is_sequence(values) else [values] * count) for name, values in columns]


def warn_if_indices_differ(named: Mapping[str, object]) -> None:
    """Warn if pandas would pair the rows of these otherwise than a fit does, by position."""
    indices = [(name, values.index) for name, values in named.items() if is_pandas(values)]
    for name, index in indices[1:]:
        first_name, first_index = indices[0]
        if len(index) == len(first_index) and not index.equals(first_index):
            warn_caller(
                f"The pandas index of {name} differs from that of {first_name}, but rows are "
                "matched by position. Align them with .loc, or pass .to_numpy() to keep it so."
            )
