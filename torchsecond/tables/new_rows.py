"""Rows to predict for, in the coding of the table that was fitted.

Columns that have names are matched by name, and others by position.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.tables.arrays import check_rows_agree, device_of, is_real, on_host, read_matrix
from torchsecond.tables.caller import warn_caller
from torchsecond.tables.coding import Code, encode
from torchsecond.tables.columns import Column, missing_in, read_column, read_labels
from torchsecond.tables.containers import (
    Entries,
    is_pandas,
    is_scipy_sparse,
    is_sequence,
    length_of,
)
from torchsecond.tables.frames import NamedColumns, columns_of_records, named_columns
from torchsecond.tables.spelling import spelling_hint
from torchsecond.tables.table import Table, check_finite, count_rows, device_of_columns


class Schema(NamedTuple):
    """What new rows must look like."""

    coding: list[Code]
    labelled: bool
    """Whether the codes' names are the user's."""
    allows_missing: bool
    """Whether a missing entry gives NaN instead of an error."""

    @classmethod
    def of(cls, table: Table, allows_missing: bool) -> "Schema":
        coding = table.coding or [Code(name) for name in table.names]
        return cls(coding, table.labelled, allows_missing)

    def read(self, X: object) -> Tensor:
        """The design, dense or CSR, for a table, a matrix, a list of rows or one row."""
        if isinstance(X, Iterator):
            X = list(X)
        named = self._columns_of_named_rows(X) or named_columns(X)
        if named is None:
            matrix = self._read_by_position(X)
        elif self.coding:
            matrix = self._encode(self._in_fitted_order(named, X))
        else:  # The fit has only an intercept, so X gives only the number of rows.
            count = count_rows(named) if named else length_of(X)
            matrix = torch.zeros(count, 0, dtype=torch.float64, device="cpu")
        names = [name for code in self.coding for name in code.names] if self.labelled else None
        check_finite(matrix, names, allows_missing=self.allows_missing)
        return matrix

    def _columns_of_named_rows(self, X: object) -> NamedColumns | None:
        """If X is a row that names every column, or a list of such, their columns."""
        names = {code.name for code in self.coding}
        # A named tuple is one row, and not a list of them.
        rows = X if isinstance(X, list | tuple) and _as_record(X) is None else [X]
        records = []
        for row in rows:
            record = _as_record(row)
            if record is None or not names <= set(map(str, record)):
                return None
            records.append(record)
        return columns_of_records(records)

    def _in_fitted_order(self, named: NamedColumns, X: object) -> NamedColumns:
        """One of X's `named` columns for each code.

        They are matched by position if the fit had no names, or if X is a series for a fit of one
        column. Otherwise they are matched by name, and further columns are ignored.
        """
        is_lone_series = len(named) == len(self.coding) == 1 and named[0][1] is X
        fitted_names = [code.name for code in self.coding]
        if not self.labelled or is_lone_series or [name for name, _ in named] == fitted_names:
            self._check_width(len(named), len(self.coding))
            return named
        by_name = dict(named)
        for name in fitted_names:
            if name not in by_name:
                hint = spelling_hint(name, by_name)
                raise ValueError(f"X lacks the column {name!r}.{hint} Give every fitted column.")
        return [(name, by_name[name]) for name in fitted_names]

    def _read_by_position(self, X: object) -> Tensor:
        """The design for an X without names: a matrix, a list of rows, one row or one value.

        If the fit has factors, X may hold the table's columns, labels included, or the design's,
        with the indicators. It holds the design's if it is sparse, and else `_are_coded` decides.
        """
        if not (is_sequence(X) or is_scipy_sparse(X)):
            X = [X]
        width = sum(code.width for code in self.coding)
        has_factors = any(code.levels is not None for code in self.coding)
        is_sparse = is_scipy_sparse(X) or (isinstance(X, Tensor) and X.layout != torch.strided)
        if has_factors and not is_sparse:
            columns = self._split_into_columns(X)
            if not self._are_coded(columns, width):
                self._check_width(len(columns), len(self.coding))
                named = [(code.name, column) for code, column in zip(self.coding, columns)]
                return self._encode(named).to(device_of(X))
        matrix = read_matrix(X)
        is_one_row = not is_sparse and _is_flat(X) and len(self.coding) > 1
        if is_one_row:
            matrix = matrix.mT
        self._check_width(matrix.shape[1], width)
        return matrix

    def _are_coded(self, columns: list[Entries], width: int) -> bool:
        """Whether the columns are the design's, of which there are `width`, and not the table's."""
        if len(columns) != width or not all(map(_holds_only_numbers, columns)):
            return False
        if width != len(self.coding):
            return True

        # The table is as wide as the design, as when each factor has two levels. The entries tell.
        factors = [
            (code.levels, set(column))
            for code, column in zip(self.coding, columns)
            if code.levels is not None
        ]
        may_be_labels = all(values <= set(levels) for levels, values in factors)
        labels_are_indicators = all(levels == [0, 1] for levels, _ in factors)
        if not may_be_labels or labels_are_indicators:
            return True
        may_be_indicators = all(values <= {0, 1} for _, values in factors)
        if may_be_indicators:
            warn_caller(
                "The numbers in X could be a factor's labels or its indicator, and are taken as "
                "the indicator. To give labels, pass the columns by name."
            )
        return may_be_indicators

    def _split_into_columns(self, X: Entries) -> list[Entries]:
        """A flat X is one row, unless the fit had one column."""
        X = on_host(X)
        if _is_flat(X):
            return [X] if len(self.coding) == 1 else [[entry] for entry in X]
        check_rows_agree(X)
        return list(X.T) if isinstance(X, np.ndarray) else [list(column) for column in zip(*X)]

    def _encode(self, named: NamedColumns) -> Tensor:
        """From one column for each code."""
        is_used = np.ones(count_rows(named), bool)
        columns: list[Column] = []
        for code, (name, values) in zip(self.coding, named):
            if code.levels is None:
                columns.append(read_column(values, f"Column {name!r} of X"))
            else:
                columns.append(read_labels(values))
            if self.allows_missing:
                is_used &= ~missing_in(columns[-1])
        return encode(self.coding, columns, is_used).to(device_of_columns(named))

    @staticmethod
    def _check_width(given: int, fitted: int) -> None:
        if given != fitted:
            raise ValueError(f"X has {given} columns but the fit has {fitted}. Give each once.")


def _as_record(row: object) -> Mapping[object, object] | None:
    """A pandas row, named tuple, dataclass or NumPy record as a mapping by name; else None."""
    if is_pandas(row) and row.ndim == 1:
        return dict(row.items())
    if hasattr(row, "_asdict"):
        return row._asdict()
    if isinstance(row, np.void) and row.dtype.names:
        return dict(zip(row.dtype.names, row.tolist()))
    if dataclasses.is_dataclass(row):
        return {field.name: getattr(row, field.name) for field in dataclasses.fields(row)}
    return None


def _is_flat(X: Entries) -> bool:
    """Whether its entries are single values, and not rows."""
    if hasattr(X, "ndim"):
        return X.ndim == 1
    return not (len(X) and is_sequence(X[0]))


def _holds_only_numbers(column: Entries) -> bool:
    return all(map(is_real, column))
