"""The features X as a matrix with named columns."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.linalg.arrays import shared
from torchsecond.tables import sparse
from torchsecond.tables.arrays import epsilon_of, first_device_of, read_matrix
from torchsecond.tables.coding import Code, encode, learn_coding
from torchsecond.tables.columns import Column, missing_in, read_column
from torchsecond.tables.containers import is_sequence, length_of
from torchsecond.tables.frames import NamedColumns, named_columns


class Table(NamedTuple):
    values: Tensor
    """Float64, dense or CSR. It may share the user's memory, and is never written to."""
    names: list[str]
    labelled: bool
    """Whether the names are the user's."""
    epsilon: Tensor | float
    """The precision of the dtype that the user gave: one for each column, or one for all."""
    coding: list[Code] | None = None
    """How the user's columns became these; None if X was a matrix."""


class Features:
    """X as it was read: a matrix, or named columns whose coding depends on the rows in use."""

    def __init__(self, X: object) -> None:
        self.columns: list[tuple[str, Column]] = []
        """Empty for a matrix."""
        self._matrix: Tensor | None = None
        self._epsilon = epsilon_of(getattr(X, "dtype", None))
        named = named_columns(X)
        if named is None:
            self._matrix = read_matrix(X)
            self.count = len(self._matrix)
            self._device = self._matrix.device
            return
        self.count = count_rows(named) if named else length_of(X)
        self._device = device_of_columns(named)
        for name, values in named:
            self.columns.append((name, read_column(values, f"Column {name!r} of X")))

    def missing_rows(self) -> np.ndarray:
        """Whether each row has a missing entry."""
        is_missing = np.zeros(self.count, bool)
        if self._matrix is not None:
            is_missing[_places(self._matrix, torch.isnan)[:, 0].cpu().numpy()] = True
        for _, column in self.columns:
            is_missing |= missing_in(column)
        return is_missing

    def table(self, is_used: np.ndarray, intercept: bool) -> Table:
        """With every row. Only those in use decide a factor's levels."""
        if self._matrix is not None:
            names = [f"x{index}" for index in range(self._matrix.shape[1])]
            return Table(self._matrix, names, labelled=False, epsilon=self._epsilon)
        coding = learn_coding(self.columns, is_used, intercept)
        columns = [column for _, column in self.columns]
        epsilons = [epsilon_of(getattr(column, "dtype", None)) for column in columns]
        widths = np.array([code.width for code in coding], int)
        return Table(
            values=encode(coding, columns, is_used).to(self._device),
            names=[name for code in coding for name in code.names],
            labelled=True,
            epsilon=shared(np.repeat(epsilons, widths)),
            coding=coding,
        )


def count_rows(named: NamedColumns) -> int:
    """The common length of the columns, of which there is at least one."""
    count = len(named[0][1])
    for name, values in named:
        if len(values) != count or _is_matrix(values):
            raise ValueError(f"Column {name!r} of X must have one entry for each of {count} rows.")
    return count


def _is_matrix(values: object) -> bool:
    """Whether its entries are rows. In a list, a plain tuple is one label, and not a row."""
    if isinstance(values, list) and values:
        return is_sequence(values[0]) and type(values[0]) is not tuple
    return getattr(values, "ndim", 1) != 1


def device_of_columns(named: NamedColumns) -> torch.device:
    return first_device_of(values for _, values in named)


def check_finite(
    matrix: Tensor,
    names: list[str] | None,
    rows: Tensor | None = None,
    allows_missing: bool = False,
) -> None:
    """Name the first entry that is infinite, or NaN unless that is allowed.

    Args:
        names: of the columns, if they are the user's.
        rows: the position in X of each row of `matrix`, if it has only some.
    """
    stored = matrix if matrix.layout == torch.strided else matrix.values()
    # One sum clears most matrices. It may also overflow although every entry is finite.
    if math.isfinite(stored.sum()):
        return
    places = _places(matrix, torch.isinf if allows_missing else _is_not_finite)
    if not len(places):
        return
    row, column = places[0].tolist()
    if rows is not None:
        row = int(rows[row])
    name = repr(names[column]) if names else column
    raise ValueError(
        f"X is NaN or infinite in column {name}, row {row} "
        f"({len(places)} in all). Correct such entries; rows with NaN are left out by a fit with "
        'missing="drop".'
    )


def _is_not_finite(values: Tensor) -> Tensor:
    return ~values.isfinite()


def _places(matrix: Tensor, holds: Callable[[Tensor], Tensor]) -> Tensor:
    """The row and column, (count, 2), of each stored entry for which it holds."""
    if matrix.layout == torch.strided:
        return holds(matrix).nonzero()
    places = torch.stack([sparse.row_of_entry(matrix), matrix.col_indices()], 1)
    return places[holds(matrix.values())]
