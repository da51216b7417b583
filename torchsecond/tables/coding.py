"""Turns a table's columns into the columns of a matrix.

A column of numbers stays as it is. A column of labels is a *factor*: each of its levels gets an
*indicator*, a column that is one in the rows with that level and zero elsewhere. A factor's
indicators sum to the intercept's column, so the first level, the *reference*, gets none.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.linalg.arrays import shared
from torchsecond.tables.arrays import from_scipy
from torchsecond.tables.caller import warn_caller
from torchsecond.tables.columns import Column, Labels, as_labels, as_numbers
from torchsecond.tables.numeric_text import check_not_numbers
from torchsecond.tables.spelling import check_spellings, spelling_hint

# A design is kept sparse if it has at least this many entries, and at most this share of them is
# not zero. Beyond that, dense products are faster.
_MIN_SPARSE_ENTRIES = 2**18
_MAX_SPARSE_SHARE = 0.2
# The share of zeros in a column of numbers is estimated from this many rows.
_SAMPLED_ROWS = 2000
_MAX_LISTED_LEVELS = 8


class Code(NamedTuple):
    """How one column of the table is coded."""

    name: str
    levels: list[Hashable] | None = None
    """A factor's; None for numbers."""
    skipped: int = 1
    """How many of the first levels get no column: the reference level, or none."""

    @property
    def width(self) -> int:
        """The number of its columns in the design."""
        return 1 if self.levels is None else max(len(self.levels) - self.skipped, 0)

    @property
    def names(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}[{level}]" for level in self.levels[self.skipped :]]


class _Nonzeros(NamedTuple):
    """Entries of the design that are not zero."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def level_counts(labels: Labels, is_used: np.ndarray) -> np.ndarray:
    """How many of the rows in use have each level."""
    # The codes are raised by one, so that missing rows fall into a first bin, which is cut off.
    return np.bincount(labels.codes[is_used] + 1, minlength=len(labels.levels) + 1)[1:]


def learn_coding(
    columns: list[tuple[str, Column]],
    is_used: np.ndarray,
    intercept: bool,
) -> list[Code]:
    """A code for each column. A factor gets only the levels of the rows in use, `is_used`, (rows,).

    Without an intercept, the first factor has an indicator for every level, and so supplies one.
    """
    coding = []
    has_constant = intercept
    for name, column in columns:
        if not isinstance(column, Labels):
            coding.append(Code(name))
            continue
        counts = level_counts(column, is_used)
        levels = [level for level, count in zip(column.levels, counts) if count]
        what = f"Column {name!r} of X"
        if not column.is_declared:
            check_not_numbers(what, levels)
        check_spellings(what, levels)
        if len(levels) == 1:
            warn_caller(f"{what} has the one level {levels[0]!r}, and explains nothing.")
        coding.append(Code(name, levels, skipped=1 if has_constant else 0))
        has_constant = True
    return coding


def encode(coding: list[Code], columns: list[Column], is_used: np.ndarray) -> Tensor:
    """The design, dense or CSR, with every row. One that is not in use may hold NaN."""
    count = len(is_used)
    numeric: dict[int, np.ndarray] = {}  # By their column in the design.
    indicators = []
    width = 0
    for code, column in zip(coding, columns):
        if code.levels is None:
            what = f"Column {code.name!r} of X was fitted as numbers, so it"
            numeric[width] = as_numbers(column, what) if isinstance(column, Labels) else column
        else:
            indicators.append(_indicators(code, as_labels(column), is_used, first_column=width))
        width += code.width

    if _is_mostly_zeros(count * width, list(numeric.values()), indicators):
        return _sparse_design((count, width), numeric, indicators)
    if not width:
        return torch.zeros(count, 0, dtype=torch.float64, device="cpu")
    transposed = np.zeros((width, count))
    for index, values in numeric.items():
        transposed[index] = values
    for entries in indicators:
        transposed[entries.columns, entries.rows] = entries.values
    return shared(transposed).mT


def _indicators(code: Code, labels: Labels, is_used: np.ndarray, first_column: int) -> _Nonzeros:
    """The entries of one factor's indicators, which begin at the design's `first_column`.

    A row whose level is missing or unknown raises a ValueError if it is in use. Otherwise it gets
    a NaN in the first indicator, so that its prediction is NaN.
    """
    known = {level: place for place, level in enumerate(code.levels or ())}
    place_of_code = [known.get(level, -1) for level in labels.levels]
    place_of_code.append(-1)  # The code −1, for a missing value, picks this one.
    places = np.array(place_of_code)[labels.codes]
    is_unknown = places < 0
    is_at_fault = is_unknown & is_used
    if is_at_fault.any():
        raise ValueError(_no_level_message(code, labels, row=int(is_at_fault.argmax())))
    has_entry = (places >= code.skipped) | is_unknown
    rows = np.flatnonzero(has_entry & (code.width > 0))
    columns = first_column + (places[rows] - code.skipped).clip(0)
    return _Nonzeros(rows, columns, np.where(is_unknown[rows], np.nan, 1))


def _no_level_message(code: Code, labels: Labels, row: int) -> str:
    what = f"Column {code.name!r} of X"
    if labels.codes[row] < 0:
        return f'{what} is missing in row {row}. Give it a level, or fit with missing="drop".'
    level = labels.levels[labels.codes[row]]
    known = code.levels or []
    listed = ", ".join(map(repr, known[:_MAX_LISTED_LEVELS]))
    if len(known) > _MAX_LISTED_LEVELS:
        listed += ", ..."
    return (
        f"{what} has the level {level!r} in row {row}, which the fit has not seen. Its levels are "
        f"{listed}.{spelling_hint(level, known)} Recode that row, or fit with it."
    )


def _is_mostly_zeros(size: int, numeric: list[np.ndarray], indicators: list[_Nonzeros]) -> bool:
    if size < _MIN_SPARSE_ENTRIES:
        return False
    filled = float(sum(len(entries.rows) for entries in indicators))
    for values in numeric:
        sample = values[:: max(len(values) // _SAMPLED_ROWS, 1)]
        filled += len(values) * int(np.count_nonzero(sample)) / len(sample)
    return filled <= _MAX_SPARSE_SHARE * size


def _sparse_design(
    shape: tuple[int, int],
    numeric: dict[int, np.ndarray],
    indicators: list[_Nonzeros],
) -> Tensor:
    from scipy.sparse import coo_array

    parts = list(indicators)
    for index, values in numeric.items():
        rows = np.flatnonzero(values)
        parts.append(_Nonzeros(rows, np.full(len(rows), index), values[rows]))
    entries = _Nonzeros(*map(np.concatenate, zip(*parts)))
    places = (entries.rows, entries.columns)
    return from_scipy(coo_array((entries.values.astype(float), places), shape))
