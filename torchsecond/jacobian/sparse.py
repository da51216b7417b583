"""Rows of J that each touch a few parameters, as where those are indexed."""

from typing import NamedTuple

from torch import Tensor


class SparseRows(NamedTuple):
    """The rows in `span`, each as a fixed number of values and their columns. A column may come twice."""

    span: slice
    values: Tensor
    columns: Tensor
    shape: tuple[int, int]
    """Of the whole of J."""

    def times(self, vector: Tensor) -> Tensor:
        image = vector.new_zeros(self.shape[0])
        image[self.span] = (self.values * vector[self.columns]).sum(1)
        return image

    def _by_column(self, values: Tensor) -> Tensor:
        return values.new_zeros(self.shape[1]).scatter_add_(
            0, self.columns.flatten(), values.flatten()
        )

    def transposed(self, rows: Tensor) -> Tensor:
        return self._by_column(self.values * rows[self.span, None])

    def squares(self) -> Tensor:
        return self._by_column(self.values.square())

    def add_rows(self, rows: slice, out: Tensor) -> None:
        start, stop = max(rows.start, self.span.start), min(rows.stop, self.span.stop)
        if start < stop:
            own = slice(start - self.span.start, stop - self.span.start)
            out[start - rows.start : stop - rows.start].scatter_add_(
                1, self.columns[own], self.values[own]
            )
