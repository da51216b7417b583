"""The Jacobian held in memory, as the sum of its forms: layer factors, dense columns and sparse rows.

The rows fall into *bands*, runs of residuals that share one layout. A band holds so many samples, each with so many
outputs, and its rows are in that order.
"""

from collections.abc import Iterator
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchsecond.jacobian.columns import Columns
from torchsecond.jacobian.factors import Factors
from torchsecond.jacobian.protocol import Part
from torchsecond.jacobian.sparse import SparseRows
from torchsecond.linalg.blocks import block_entries

# A block of rows this large stays in the cache between being built and being multiplied.
BLOCK_ENTRIES = 2**20
# A matrix product with fewer rows runs below its peak, so a block may be up to 8 times as large to hold this many.
_LEAST_BLOCK_ROWS = 512
_MOST_BLOCK_GROWTH = 8


class StoredJacobian:
    """A matrix of `rows` rows, with a column for each entry of `x`.

    Args:
        offsets: where each parameter tensor begins in `x`, and the length of `x`.
        shapes: for each band, its (samples, outputs).
        factors: for each band, its factors by the index of the parameter tensor.
        path: for `Result.curvature`.

    Attributes:
        like: `x`, for its length, dtype and device.
        spans: the columns of each parameter tensor.
        row_spans: the rows of each band.
        layered: the parameter tensors that have factors.
    """

    def __init__(
        self,
        x: Tensor,
        offsets: list[int],
        shapes: list[tuple[int, int]],
        factors: list[dict[int, Factors]],
        columns: Columns | None,
        sparse: list[SparseRows],
        path: str,
    ) -> None:
        self.like = x
        self.offsets = offsets
        self.shapes = shapes
        self.factors = factors
        self.columns = columns
        self.sparse = sparse
        self.path = path
        row_offsets = [0, *accumulate(samples * outputs for samples, outputs in shapes)]
        self.rows = row_offsets[-1]
        self.spans = [slice(*pair) for pair in pairwise(offsets)]
        self.row_spans = [slice(*pair) for pair in pairwise(row_offsets)]
        self.layered = sorted({index for band in factors for index in band})
        self._parts: list[Part] = [*sparse] if columns is None else [columns, *sparse]

    def uses(self, index: int) -> dict[int, Factors]:
        """A parameter's factors, by band."""
        return {
            band: factors[index] for band, factors in enumerate(self.factors) if index in factors
        }

    def layer_identity(self, index: int) -> tuple[object, ...]:
        """Equal for parameters that share their left factor in every band."""
        return tuple((band, factors.left_identity) for band, factors in self.uses(index).items())

    def times(self, vector: Tensor) -> Tensor:
        """Jv."""
        image = _total([part.times(vector) for part in self._parts], vector, self.rows)
        for span, factors in zip(self.row_spans, self.factors):
            for index, factor in factors.items():
                image[span].add_(factor.times(vector[self.spans[index]]))
        return image

    def transposed(self, rows: Tensor) -> Tensor:
        """Jᵀu."""
        image = _total([part.transposed(rows) for part in self._parts], rows, len(self.like))
        for span, shape, factors in zip(self.row_spans, self.shapes, self.factors):
            part = rows[span].view(*shape, 1, 1)
            for index, factor in factors.items():
                factor.add_transposed(part, image[self.spans[index]])
        return image

    def normal_products(self, vectors: Tensor) -> Tensor:
        """JᵀJv for each row v of a matrix."""
        images = torch.zeros_like(vectors)
        for block in self.blocks():
            images.addmm_(vectors @ block.mT, block)
        return images

    def in_float32(self) -> "StoredJacobian":
        """For a J without sparse rows. Factors that share memory go on sharing it."""
        copies: dict[object, Tensor] = {}

        def narrow(part: Tensor) -> Tensor:
            key = part.data_ptr(), part.shape, part.stride()
            if key not in copies:
                copies[key] = part.float()
            return copies[key]

        factors = [
            {index: Factors(*map(narrow, pair)) for index, pair in band.items()}
            for band in self.factors
        ]
        columns = self.columns and self.columns._replace(values=self.columns.values.float())
        return StoredJacobian(
            self.like.float(), self.offsets, self.shapes, factors, columns, [], self.path
        )

    def rough_squares(self) -> Tensor:
        """The squared norms of the columns, if the parts of each entry did not cancel or add up."""
        total = _total([part.squares() for part in self._parts], self.like, len(self.like))
        for factors in self.factors:
            for index, factor in factors.items():
                factor.add_squares(total[self.spans[index]])
        return total

    def blocks(self) -> Iterator[Tensor]:
        """The rows of J in order, as dense matrices of a bounded size."""
        size = len(self.like)
        cached_rows = block_entries(BLOCK_ENTRIES, self.like) / size
        height = max(
            int(cached_rows), min(_LEAST_BLOCK_ROWS, int(_MOST_BLOCK_GROWTH * cached_rows)), 1
        )
        if self.columns is not None and len(self.columns.indices) == size and not self.sparse:
            yield from self.columns.values.split(height)
            return
        for span, (samples, outputs), factors in zip(self.row_spans, self.shapes, self.factors):
            samples_per_block = max(height // outputs, 1)
            for start in range(0, samples, samples_per_block):
                stop = min(start + samples_per_block, samples)
                chosen = {
                    index: factor.of_samples(slice(start, stop))
                    for index, factor in factors.items()
                }
                block = self._dense_factors(chosen, stop - start, outputs)
                for part in self._parts:
                    part.add_rows(
                        slice(span.start + start * outputs, span.start + stop * outputs), block
                    )
                yield block

    def select(self, rows: Tensor) -> Tensor:
        """The rows with these indices, as a new dense matrix. For a J without sparse rows."""
        selected = self.like.new_empty(len(rows), len(self.like))
        for span, (_, outputs), factors in zip(self.row_spans, self.shapes, self.factors):
            places = ((span.start <= rows) & (rows < span.stop)).nonzero()[:, 0]
            if len(places):
                in_band = rows[places] - span.start
                samples = in_band // outputs
                chosen = {
                    index: factor.of_rows(samples, in_band % outputs)
                    for index, factor in factors.items()
                }
                selected[places] = self._dense_factors(chosen, len(places), outputs=1)
        if self.columns is not None:
            selected.index_add_(1, self.columns.indices, self.columns.values[rows])
        return selected

    def _dense_factors(self, factors: dict[int, Factors], samples: int, outputs: int) -> Tensor:
        """The rows that these factors give, as (samples × outputs, parameters). Other columns are zero."""
        size = len(self.like)
        allocate = self.like.new_empty if len(factors) == len(self.spans) else self.like.new_zeros
        if (
            outputs == 1
            and not self._parts
            and all(factor.left.shape[2] == 1 for factor in factors.values())
        ):
            # Single outer products are written fastest with the samples innermost.
            block = allocate(size, samples).mT[:, None]
        else:
            block = allocate(samples, outputs, size)
        for index, factor in factors.items():
            factor.write(block[..., self.spans[index]])
        return block.flatten(0, 1)


def _total(parts: list[Tensor], like: Tensor, size: int) -> Tensor:
    """The sum of vectors of this size."""
    if not parts:
        return like.new_zeros(size)
    return parts[0] if len(parts) == 1 else torch.stack(parts).sum(0)
