"""Some columns of J, as a dense matrix."""

from typing import NamedTuple

from torch import Tensor


class Columns(NamedTuple):
    """A `protocol.Part` of J, which is zero outside these columns."""

    values: Tensor
    """(rows of J, columns held)."""
    indices: Tensor
    """Which columns of J these are, in ascending order."""
    size: int
    """The number of columns that J has in all."""

    def times(self, vector: Tensor) -> Tensor:
        if len(self.indices) < self.size:
            vector = vector[self.indices]
        return self.values @ vector

    def transposed(self, rows: Tensor) -> Tensor:
        return self._padded_with_zeros(rows @ self.values)

    def squares(self) -> Tensor:
        return self._padded_with_zeros(self.values.square().sum(0))

    def add_rows(self, rows: slice, out: Tensor) -> None:
        out.index_add_(1, self.indices, self.values[rows])

    def _padded_with_zeros(self, entries: Tensor) -> Tensor:
        """Turn an entry for each column held into one for each column of J."""
        if len(entries) == self.size:
            return entries
        return entries.new_zeros(self.size).index_copy_(0, self.indices, entries)
