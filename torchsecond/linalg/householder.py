"""An orthonormal basis that grows by blocks of vectors.

It is kept as the Householder reflectors of a QR factorisation. Their product is an orthogonal
matrix whose first `rank` columns are the basis, and whose other columns span its complement. Unlike
Gram-Schmidt, this stays orthogonal to rounding however dependent the vectors are.
"""

import torch
from torch import Tensor


class GrowingBasis:
    """A basis that begins empty.

    Args:
        like: a vector (size,) with the length, dtype and device of the basis vectors.
    """

    def __init__(self, like: Tensor) -> None:
        # LAPACK's form, transposed: a reflector in each row, and its scalar factor.
        self._reflectors = like.new_zeros(0, len(like))
        self._factors = like.new_zeros(0)

    @property
    def rank(self) -> int:
        """The number of basis vectors."""
        return len(self._factors)

    def remainders(self, vectors: Tensor) -> Tensor:
        """The part of each row of `vectors`, (count, size), that is orthogonal to the basis.

        The result is (count, size − rank), in orthonormal coordinates of the complement.
        """
        if self.rank == 0:
            return vectors
        rotated = torch.ormqr(self._reflectors.mT, self._factors, vectors.mT, transpose=True)
        return rotated.mT[:, self.rank :]

    def extend(self, remainders: Tensor) -> None:
        """Add a basis vector for each row of `remainders`, which must number at most size − rank.

        They must come from `self.remainders`, with no other `extend` in between.
        """
        reflectors, factors = torch.geqrf(remainders.mT)
        padded = torch.nn.functional.pad(reflectors.mT, (self.rank, 0))
        self._reflectors = torch.cat([self._reflectors, padded])
        self._factors = torch.cat([self._factors, factors])

    def vectors(self) -> Tensor:
        """The basis as the rows of a (rank, size) matrix, in the order in which they were added."""
        return torch.linalg.householder_product(self._reflectors.mT, self._factors).mT
