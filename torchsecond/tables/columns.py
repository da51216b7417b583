"""One column of any library, as numbers or as labels. narwhals reads pandas, polars and pyarrow."""

import math
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torchsecond.tables.arrays import (
    ADVICE_FOR_TIMES,
    NUMERIC_KINDS,
    TIME_KINDS,
    is_missing,
    is_real,
    is_time,
    numbers,
    on_host,
)
from torchsecond.tables.containers import Entries, is_array_or_list, wrap_pandas_array

if TYPE_CHECKING:
    from narwhals import Series


class Labels(NamedTuple):
    """A column as its distinct values, or *levels*, and a code for each row."""

    codes: np.ndarray
    """Each row's place among the levels, or −1 if it is missing."""
    levels: list[Hashable]
    is_declared: bool
    """True if the user gave it a categorical dtype; False if it merely holds no numbers."""


Column = np.ndarray | Labels


def read_column(values: Entries, what: str) -> Column:
    """Numbers or labels, by what it holds. Numbers keep their dtype unless some are missing.

    `what` names the column in errors.
    """
    series = _as_series(values)
    if series is None:
        return _read_array(on_host(values), what)
    import narwhals

    dtype = series.dtype
    if dtype in (narwhals.Categorical, narwhals.Enum):
        return _read_categories(series, is_declared=True)
    if dtype == narwhals.String:
        labels = _read_categories(series, is_declared=False)
        # narwhals may call a pandas column of objects text although some entries are not.
        if all(isinstance(level, str) for level in labels.levels):
            return labels
    if dtype.is_temporal():
        raise ValueError(f"{what} holds {dtype}. {ADVICE_FOR_TIMES}.")
    is_numeric = dtype.is_numeric() or dtype == narwhals.Boolean
    if is_numeric and (series.null_count() or dtype == narwhals.Decimal):
        series = series.cast(narwhals.Float64)
    return _read_array(series.to_numpy(), what)


def read_labels(values: Entries) -> Labels:
    """Each distinct value as a level, be it a number, a date, a tuple or a mixture."""
    series = _as_series(values)
    if series is not None:
        import narwhals

        is_declared = series.dtype in (narwhals.Categorical, narwhals.Enum)
        if is_declared or series.dtype == narwhals.String:
            return _read_categories(series, is_declared)
        return _labels_of_entries(series.to_list())
    values = on_host(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in NUMERIC_KINDS:
        return as_labels(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in TIME_KINDS:
        # In microseconds, NumPy's times turn into Python's, which equal those of other libraries.
        values = values.astype(f"{values.dtype.kind}8[us]")
    return _labels_of_entries(values.tolist() if hasattr(values, "tolist") else list(values))


def as_labels(column: Column) -> Labels:
    """Each distinct number becomes a level."""
    if isinstance(column, Labels):
        return column
    is_present = ~missing_in(column)
    levels, codes_of_present = np.unique(column[is_present], return_inverse=True)
    codes = np.full(len(column), -1)
    codes[is_present] = codes_of_present
    return Labels(codes, levels.tolist(), is_declared=False)


def as_numbers(column: Column, what: str, remedy: str = "Convert it to numbers") -> np.ndarray:
    """In float64. Categories that are numbers count as those."""
    if not isinstance(column, Labels):
        return column.astype(np.float64, copy=False)
    # Both lists get one more entry at the end, which a missing row's code of −1 picks.
    is_number = np.array([*map(is_real, column.levels), True])[column.codes]
    if not is_number.all():
        row = int(is_number.argmin())
        entry = column.levels[column.codes[row]]
        raise ValueError(f"{what} must be numeric, but row {row} is {entry!r}. {remedy}.")
    values = [level if is_real(level) else math.nan for level in column.levels]
    return np.array([*values, math.nan], float)[column.codes]


def missing_in(column: Column) -> np.ndarray:
    """Whether each row is missing."""
    return column.codes < 0 if isinstance(column, Labels) else np.isnan(column)


def _as_series(values: object) -> "Series | None":
    """narwhals' series for a column of pandas, polars or pyarrow, and None for anything else."""
    if is_array_or_list(values):
        return None
    import narwhals

    pyarrow = narwhals.dependencies.get_pyarrow()
    if pyarrow is not None and isinstance(values, pyarrow.Array):
        values = pyarrow.chunked_array([values])
    values = wrap_pandas_array(values)
    series = narwhals.from_native(values, series_only=True, pass_through=True)
    return series if isinstance(series, narwhals.Series) else None


def _read_categories(series: "Series", is_declared: bool) -> Labels:
    """From a series of text or of categories.

    The levels keep the order of pandas' categories, polars' Enum or pyarrow's ordered dictionary.
    All others are sorted.
    """
    import narwhals

    native = series.to_native()
    if hasattr(native, "factorize"):  # pandas has the codes at hand.
        codes, levels = native.factorize(sort=is_declared)
        if is_declared:
            return Labels(codes, levels.tolist(), is_declared)
        return _sorted_labels(codes, levels.tolist())

    dtype = series.dtype
    if isinstance(dtype, narwhals.Enum):
        levels = list(dtype.categories)
    elif getattr(getattr(native, "type", None), "ordered", False):  # pyarrow.
        levels = native.combine_chunks().dictionary.to_pylist()
    else:  # The library's own order is that of first appearance, which means nothing.
        levels = sorted(set(series.drop_nulls().unique().to_list()))
    if not levels:
        return Labels(np.full(len(series), -1), levels, is_declared)
    # Levels and rows are both cast to text, so that one replacement serves every dtype.
    names = narwhals.new_series("", levels, backend=series.implementation).cast(narwhals.String)
    text = series.cast(narwhals.String)
    codes = text.replace_strict(names.to_list(), range(len(levels)), return_dtype=narwhals.Int64)
    return Labels(codes.fill_null(-1).to_numpy(), levels, is_declared)


def _read_array(values: Entries, what: str) -> Column:
    """Labels if every entry that is not missing is a label, and else numbers.

    A mixture is most likely numbers with a typing error, so it raises the error of `numbers`.
    """
    if not isinstance(values, list | tuple):
        values = np.asarray(values)
        if values.dtype.kind in NUMERIC_KINDS:
            return values
        if values.dtype.kind in TIME_KINDS:
            raise ValueError(f"{what} holds {values.dtype}. {ADVICE_FOR_TIMES}.")
    present = (entry for entry in values if not is_missing(entry))
    first = next(present, None)
    if first is not None and _is_label(first) and all(map(_is_label, present)):
        return read_labels(values)
    return numbers(values, what)


def _is_label(entry: object) -> bool:
    """Text, or anything hashable that is neither a number nor a time."""
    if isinstance(entry, str):
        return True
    is_quantity = is_real(entry) or is_time(entry) or isinstance(entry, complex)
    return not is_quantity and type(entry).__hash__ is not None


def _labels_of_entries(entries: Iterable[object]) -> Labels:
    places: dict[Hashable, int] = {}
    codes = [
        -1 if is_missing(entry) else places.setdefault(_as_level(entry), len(places))
        for entry in entries
    ]
    return _sorted_labels(np.array(codes, int), list(places))


def _as_level(entry: object) -> Hashable:
    """As Python's own type, so that a value is one level whichever library held it."""
    if isinstance(entry, bytes):
        return entry.decode(errors="backslashreplace")
    if isinstance(entry, np.datetime64):
        return entry.astype("M8[us]").item()
    if isinstance(entry, np.generic | np.ndarray) and entry.ndim == 0:
        return entry.item()
    return tuple(map(_as_level, entry)) if isinstance(entry, list | np.ndarray) else entry


def _sorted_labels(codes: np.ndarray, levels: list[Hashable]) -> Labels:
    """The same labels with their levels sorted: by their text, if they cannot be compared."""
    try:
        order = sorted(range(len(levels)), key=levels.__getitem__)  # type: ignore[arg-type]
    except TypeError:
        order = sorted(range(len(levels)), key=lambda index: str(levels[index]))
    new_codes = np.append(np.argsort(order), -1).astype(int)  # The code −1 stays.
    return Labels(new_codes[codes], [levels[index] for index in order], is_declared=False)
