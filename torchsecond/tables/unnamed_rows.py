"""Tells whether new rows without names hold the fitted table's columns or its design's.

Suppose that the table has the columns age and town, with the towns "a", "b" and "c". Its design has
the columns age, town[b] and town[c]. One row can then be given as [40, "b"] or as [40, 1, 0].

X holds the design's columns if it is sparse, or if the table has no factor and so is its own
design. Otherwise it must have as many columns as the design, and only numbers. If the table has
that many columns too, the entries in the factors' places decide.

X is *flat* if its entries are single values and not rows. It is then one row, unless the table has
only one column, in which case it is that column.
"""

import math
from typing import SupportsFloat

import numpy as np
import torch
from torch import Tensor

from torchsecond.tables.arrays import check_rows_agree, is_real, on_host, read_matrix
from torchsecond.tables.caller import warn_caller
from torchsecond.tables.coding import Code
from torchsecond.tables.containers import Entries, is_scipy_sparse, is_sequence


def design_width(coding: list[Code]) -> int:
    return sum(code.width for code in coding)


def table_columns(X: Entries, coding: list[Code]) -> list[Entries] | None:
    """X's columns, which have yet to be coded, or None if X holds the design's columns."""
    has_factors = any(code.levels is not None for code in coding)
    if not has_factors or _is_sparse(X):
        return None
    columns = _split_into_columns(X, table_width=len(coding))
    may_be_design = len(columns) == design_width(coding) and all(map(_holds_only_numbers, columns))
    if not may_be_design:
        return columns
    may_be_table = len(columns) == len(coding)
    if may_be_table and _factors_hold_labels(columns, coding):
        return columns
    return None


def read_design(X: Entries, coding: list[Code]) -> Tensor:
    """(rows, columns), dense or CSR, for an X that holds the design's columns."""
    matrix = read_matrix(X)  # This reads a flat X as a column.
    is_one_row = not _is_sparse(X) and _is_flat(X) and len(coding) > 1
    return matrix.mT if is_one_row else matrix


def _factors_hold_labels(columns: list[Entries], coding: list[Code]) -> bool:
    """Whether the numbers in the factors' places are labels, and not indicators.

    The question arises if table and design are equally wide, as when each factor has two levels.
    For one such factor:

        levels    entries    taken as
        1, 2      1, 2       labels
        1, 2      0, 1       the indicator, as 0 is no level
        1, 2      1, 1       the indicator, with a warning, as they could be either
        1, 2      1, 3       the indicator, with a warning, as 3 may be a new label
        0, 1      0, 1       the indicator, which is the same as the labels

    A NaN is a missing entry under either reading, so it has no say.
    """
    factors = [
        (code.levels, _values_present(column))
        for code, column in zip(coding, columns)
        if code.levels is not None
    ]
    if not any(values for _, values in factors):
        return False
    may_be_labels = all(values <= set(levels) for levels, values in factors)
    if not may_be_labels:
        _warn_unless_indicators([values for _, values in factors])
        return False
    labels_equal_indicators = all(levels == [0, 1] for levels, _ in factors)
    if labels_equal_indicators:
        return False
    may_be_indicators = all(values <= {0, 1} for _, values in factors)
    if not may_be_indicators:
        return True
    warn_caller(
        "The numbers in X could be a factor's labels or its indicator, and are taken as "
        "the indicator. To give labels, pass the columns by name."
    )
    return False


def _warn_unless_indicators(values_by_factor: list[set[SupportsFloat]]) -> None:
    """An indicator is 0 or 1, or a share between them, as for an average row."""
    numbers = [float(value) for values in values_by_factor for value in values]
    outside = [number for number in numbers if not 0 <= number <= 1]
    if outside:
        warn_caller(
            f"X has {max(outside):g} in a factor's place, but not only fitted labels there. All "
            "are taken as values of the indicator. To give labels, pass the columns by name."
        )


def _values_present(column: Entries) -> set[SupportsFloat]:
    """The distinct numbers in the column, without NaN."""
    return {value for value in set(column) if is_real(value) and not math.isnan(value)}


def _split_into_columns(X: Entries, table_width: int) -> list[Entries]:
    X = on_host(X)
    if _is_flat(X):
        return [X] if table_width == 1 else [[entry] for entry in X]
    check_rows_agree(X)
    if isinstance(X, np.ndarray):
        return list(X.T)
    return [list(column) for column in zip(*X)]


def _is_sparse(X: object) -> bool:
    return is_scipy_sparse(X) or (isinstance(X, Tensor) and X.layout != torch.strided)


def _is_flat(X: Entries) -> bool:
    if hasattr(X, "ndim"):
        return X.ndim == 1
    return len(X) == 0 or not is_sequence(X[0])


def _holds_only_numbers(column: Entries) -> bool:
    return all(map(is_real, column))
