"""What every form of J, or of a part of J, can do.

Below, v has an entry for each column of J (each parameter), and u one for each row (each residual).
"""

from typing import Protocol

from torch import Tensor


class Map(Protocol):
    """A matrix that is known by its products."""

    def times(self, vector: Tensor) -> Tensor:
        """Jv."""

    def transposed(self, rows: Tensor) -> Tensor:
        """Jᵀu."""


class Jacobian(Map, Protocol):
    """The whole of J."""

    def normal_products(self, vectors: Tensor) -> Tensor:
        """JᵀJv for each row v of a matrix."""


class Part(Map, Protocol):
    """One summand of a stored J. It acts as a matrix of J's shape, with zeros where it is empty."""

    def squares(self) -> Tensor:
        """The squared norm of each column."""

    def add_rows(self, rows: slice, out: Tensor) -> None:
        """Add these rows to `out`, a dense matrix of (rows, all columns)."""
