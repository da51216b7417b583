"""Some columns of J, as a dense matrix."""

from typing import NamedTuple

from torch import Tensor


class Columns(NamedTuple):
    values: Tensor
    indices: Tensor
    size: int
    """Of the whole parameter vector."""

    def _spread(self, entries: Tensor) -> Tensor:
        if len(entries) == self.size:
            return entries
        return entries.new_zeros(self.size).index_copy_(0, self.indices, entries)

    def times(self, vector: Tensor) -> Tensor:
        return self.values @ (vector if len(self.indices) == self.size else vector[self.indices])

    def transposed(self, rows: Tensor) -> Tensor:
        return self._spread(rows @ self.values)

    def squares(self) -> Tensor:
        return self._spread(self.values.square().sum(0))

    def add_rows(self, rows: slice, out: Tensor) -> None:
        out.index_add_(1, self.indices, self.values[rows])
