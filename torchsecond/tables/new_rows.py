"""Reads the rows X to predict for, and codes them as the fitted table was coded.

The *table* is what the user fitted: columns of numbers, and *factors*, which are columns of labels.
The *design* is the matrix made from it, with indicator columns in place of each factor
(`coding.py`). `Schema.read` gives the design for new rows, which may come in three forms:

- With names, as in a data frame, a mapping or named tuples. Columns are matched to the table's.
- Without names, holding the table's columns in their order.
- Without names, holding the design's columns. `unnamed_rows.py` tells these last two apart.
"""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.tables.arrays import device_of
from torchsecond.tables.caller import warn_caller
from torchsecond.tables.coding import Code, encode
from torchsecond.tables.columns import Column, missing_in, read_column, read_labels
from torchsecond.tables.containers import is_pandas, is_scipy_sparse, is_sequence, length_of
from torchsecond.tables.frames import NamedColumns, columns_of_records, named_columns
from torchsecond.tables.spelling import spelling_hint
from torchsecond.tables.table import Table, check_finite, count_rows, device_of_columns
from torchsecond.tables.unnamed_rows import design_width, read_design, table_columns


class Schema(NamedTuple):
    """What new rows must look like."""

    coding: list[Code]
    """For each column of the table, its name and, if it is a factor, its levels."""
    labelled: bool
    """Whether those names are the user's. If not, they were made up for a matrix's columns."""
    allows_missing: bool
    """Whether a missing entry gives NaN instead of an error."""

    @classmethod
    def of(cls, table: Table, allows_missing: bool) -> "Schema":
        # A table that was given as a matrix has no coding: each column is one of numbers.
        coding = table.coding or [Code(name) for name in table.names]
        return cls(coding, table.labelled, allows_missing)

    def read(self, X: object) -> Tensor:
        """The design for X, (rows, design columns), dense or CSR. X may be just one row."""
        if isinstance(X, Iterator):
            X = list(X)
        named = self._columns_of_named_rows(X) or named_columns(X)
        if named is None:
            matrix = self._read_unnamed(X)
        elif self.coding:
            matrix = self._encode(self._in_fitted_order(named, X))
        else:  # The fit has only an intercept, so X gives only the number of rows.
            count = count_rows(named) if named else length_of(X)
            matrix = torch.zeros(count, 0, dtype=torch.float64, device="cpu")
        names = [name for code in self.coding for name in code.names] if self.labelled else None
        check_finite(matrix, names, allows_missing=self.allows_missing)
        return matrix

    def _columns_of_named_rows(self, X: object) -> NamedColumns | None:
        """X's columns, if it is a record (see `_as_record`) or a list of records; else None.

        Each record must name every fitted column. That tells a pandas row, whose index holds the
        names, from a pandas column.
        """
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
        """From X's `named` columns, one for each of the table's, in the table's order."""
        fitted_names = [code.name for code in self.coding]
        given_names = [name for name, _ in named]
        # `named_columns` gives a series as its own one column. Its name need not be the fitted one.
        is_lone_series = len(named) == len(self.coding) == 1 and named[0][1] is X
        is_matched_by_position = not self.labelled or is_lone_series or given_names == fitted_names
        if is_matched_by_position:
            _check_width(len(named), len(self.coding))
            return named

        # Released programs may give a one-column fit a mapping or record array under any name.
        if len(named) == len(self.coding) == 1 and isinstance(X, Mapping | np.ndarray):
            warn_caller(
                f"X's column {given_names[0]!r} is taken as the fitted column {fitted_names[0]!r}. "
                "If that is meant, give it that name."
            )
            return named

        # Columns that were not fitted are ignored.
        by_name = dict(named)
        for name in fitted_names:
            if name not in by_name:
                hint = spelling_hint(name, by_name)
                raise ValueError(f"X lacks the column {name!r}.{hint} Give every fitted column.")
        return [(name, by_name[name]) for name in fitted_names]

    def _read_unnamed(self, X: object) -> Tensor:
        """The design for an X without names: a matrix, a list of rows, one row or one value."""
        if not (is_sequence(X) or is_scipy_sparse(X)):
            X = [X]
        columns = table_columns(X, self.coding)
        if columns is None:
            matrix = read_design(X, self.coding)
            _check_width(matrix.shape[1], design_width(self.coding))
            return matrix
        _check_width(len(columns), len(self.coding))
        named = [(code.name, column) for code, column in zip(self.coding, columns)]
        return self._encode(named).to(device_of(X))

    def _encode(self, named: NamedColumns) -> Tensor:
        """The design from the table's columns, given in the table's order."""
        # `encode` allows NaN in a row that is not in use, here one with a missing entry.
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
