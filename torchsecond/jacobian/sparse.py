"""Rows of J that each touch only a few parameters, as where the parameters are indexed."""

from typing import NamedTuple

from torch import Tensor


class SparseRows(NamedTuple):
    """A `protocol.Part` of J, with the same number of entries in each row (the ELLPACK format).

    A column may occur more than once in a row, and its values then add up.
    """

    span: slice
    """Which rows of J these are."""
    values: Tensor
    """(rows in `span`, entries per row)."""
    columns: Tensor
    """The column of each of `values`."""
    shape: tuple[int, int]
    """The shape of the whole of J."""

    def times(self, vector: Tensor) -> Tensor:
        product = vector.new_zeros(self.shape[0])
        product[self.span] = (self.values * vector[self.columns]).sum(1)
        return product

    def transposed(self, rows: Tensor) -> Tensor:
        return self._sum_by_column(self.values * rows[self.span, None])

    def squares(self) -> Tensor:
        return self._sum_by_column(self.values.square())

    def add_rows(self, rows: slice, out: Tensor) -> None:
        start = max(rows.start, self.span.start)
        stop = min(rows.stop, self.span.stop)
        if start < stop:
            in_self = slice(start - self.span.start, stop - self.span.start)
            in_out = slice(start - rows.start, stop - rows.start)
            out[in_out].scatter_add_(1, self.columns[in_self], self.values[in_self])

    def _sum_by_column(self, values: Tensor) -> Tensor:
        sums = values.new_zeros(self.shape[1])
        return sums.scatter_add_(0, self.columns.flatten(), values.flatten())
