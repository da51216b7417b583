"""What every form of J, or of a part of it, can do."""

from typing import Protocol

from torch import Tensor


class Map(Protocol):
    def times(self, vector: Tensor) -> Tensor:
        """Jv."""

    def transposed(self, rows: Tensor) -> Tensor:
        """Jᵀu."""


class Jacobian(Map, Protocol):
    def normal_products(self, vectors: Tensor) -> Tensor:
        """JᵀJv for each row v of a matrix."""


class Part(Map, Protocol):
    """A form that holds its entries."""

    def squares(self) -> Tensor:
        """The squared norm of each column."""

    def add_rows(self, rows: slice, out: Tensor) -> None:
        """Add these rows to a dense block."""
