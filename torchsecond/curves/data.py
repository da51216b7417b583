"""The data of a batch of fits, with a row for each.

Throughout `curves/`, M counts the points of a curve, P the parameters, and K the variables of x.
A *gap* is a point that is left out. To *whiten* values is to put them in units of the errors.
"""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.batch.records import RecordT, Rows, concatenate, map_tensors, select_rows
from torchsecond.curves.xdata import X, map_x, select_x
from torchsecond.linalg.blocks import block_entries

# A block of curves with this many points in all stays in the cache while the model works on it.
_BLOCK_POINTS = 2**15


class Curves(NamedTuple):
    """Rows that the fits share are views, and take no memory.

    Complex data count as 2M real points: the real parts, and then the imaginary ones.
    """

    x: X
    """With a row for each fit if `has_own_x`, and otherwise shared."""
    has_own_x: bool
    y: Tensor
    """(fits, M)."""
    gaps: Tensor | None
    """(fits, M): the points to leave out, whatever `y` and `sigma` hold there."""
    sigma: Tensor | None
    """(fits, M): the errors' standard deviations."""
    whitener: Tensor | None
    """(M, M): the inverse of the Cholesky factor of the errors' covariance."""
    start: Tensor
    """(fits, P)."""
    bounds: Bounds | None

    def rows(self, rows: Rows) -> "Curves":
        return Curves(
            x=select_x(self.x, self.has_own_x, rows),
            has_own_x=self.has_own_x,
            y=self.y[rows],
            gaps=select_rows(self.gaps, rows),
            sigma=select_rows(self.sigma, rows),
            whitener=self.whitener,
            start=self.start[rows],
            bounds=select_rows(self.bounds, rows),
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "Curves":
        """With `function` of each tensor."""
        # x is kept apart, as a named tuple of the user's would be taken for a record.
        mapped = map_tensors(function, self._replace(x=None))
        return mapped._replace(x=map_x(function, self.x))

    def whitened(self, values: Tensor) -> Tensor:
        """Values of shape (..., fits, M) in units of the errors, and zero in the gaps."""
        if self.gaps is not None:
            values = values.masked_fill(self.gaps, 0)
        if self.whitener is not None:
            return values @ self.whitener.mT
        if self.sigma is None:
            return values
        sigma = self.sigma if self.gaps is None else self.sigma.masked_fill(self.gaps, 1)
        return values / sigma


def by_blocks(work: Callable[..., RecordT], curves: Curves, *records: object) -> RecordT:
    """`work(curves, *records)`, done for a few fits at a time."""
    count, points = curves.y.shape
    block_size = max(block_entries(_BLOCK_POINTS, curves.y) // points, 1)
    if count <= block_size:
        return work(curves, *records)
    results = []
    for first in range(0, count, block_size):
        rows = slice(first, first + block_size)
        results.append(work(curves.rows(rows), *(select_rows(each, rows) for each in records)))
    return concatenate(results)
