"""The Jacobian held in memory, as a sum of layer factors, dense columns and sparse rows.

The rows fall into *segments*: runs of consecutive rows that come from one batch of samples, such
as the interior points and the boundary points of a physics-informed net. Every sample of a segment
has the same number of outputs, and row n·outputs + o of the segment is output o of sample n. Each
segment has its own factors, whose shapes `jacobian.factors` gives.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from torchsecond.jacobian import small_batch
from torchsecond.jacobian.columns import Columns
from torchsecond.jacobian.factors import Factors
from torchsecond.jacobian.protocol import Part
from torchsecond.jacobian.sparse import SparseRows
from torchsecond.linalg.blocks import block_entries

# A block of rows with this many entries stays in the cache between being built and being used.
BLOCK_ENTRIES = 2**20
# A matrix product with fewer rows than this runs below its peak speed.
_MIN_BLOCK_ROWS = 512
# To reach that many rows, a block may exceed `BLOCK_ENTRIES` by up to this factor.
_MAX_BLOCK_GROWTH = 8


class StoredJacobian:
    """A matrix with a column for each entry of the flattened parameters `x`.

    Args:
        offsets: where each parameter tensor begins in `x`, followed by the length of `x`.
        shapes: for each segment, its (samples, outputs).
        factors: for each segment, its factors by the index of the parameter tensor.
        columns: the dense columns. No parameter tensor has both these and factors.
        sparse: the rows of indexed parameters.
        path: how J was found, as `Result.curvature` reports it.

    Attributes:
        like: `x`, for its length, dtype and device.
        rows: the number of rows.
        spans: the columns of each parameter tensor.
        row_spans: the rows of each segment.
        layered: the indices of the parameter tensors that have factors.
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
        self.spans = [slice(start, stop) for start, stop in pairwise(offsets)]
        self.row_spans = [slice(start, stop) for start, stop in pairwise(row_offsets)]
        self.layered = sorted({index for by_parameter in factors for index in by_parameter})
        self._parts: list[Part] = [*sparse] if columns is None else [columns, *sparse]

    def uses(self, index: int) -> dict[int, Factors]:
        """One parameter tensor's factors, by the index of each segment that depends on it."""
        return {
            segment: by_parameter[index]
            for segment, by_parameter in enumerate(self.factors)
            if index in by_parameter
        }

    def widths(self, index: int) -> tuple[int, int]:
        """The widths of one parameter tensor's factors, which are the same in every segment."""
        uses = (by_parameter[index] for by_parameter in self.factors if index in by_parameter)
        return next(uses).widths

    def with_factors(self, factors: list[dict[int, Factors]]) -> "StoredJacobian":
        """The same J, but with these factors in place of its own."""
        return StoredJacobian(
            self.like, self.offsets, self.shapes, factors, self.columns, self.sparse, self.path
        )

    def layer_identity(self, index: int) -> tuple[object, ...]:
        """Equal for parameter tensors that share their left factor in every segment."""
        return tuple((segment, use.left_identity) for segment, use in self.uses(index).items())

    @cached_property
    def layers(self) -> list[list[int]]:
        """`layered`, in groups that share a left factor, as a matrix and its bias do."""
        groups: dict[object, list[int]] = {}
        for index in self.layered:
            groups.setdefault(self.layer_identity(index), []).append(index)
        return list(groups.values())

    @cached_property
    def small_batch_layers(self) -> list[small_batch.Layer] | None:
        """All of J in the form of `jacobian.small_batch`, or None if it does not suit that."""
        if not self.like.is_cpu:
            return None  # On a GPU, its copies would add to the kernels that a step launches.
        if self._parts or len(self.factors) != 1 or not self.layered:
            return None
        samples, outputs = self.shapes[0]
        by_parameter = self.factors[0]
        has_one_position = all(use.left.shape[2] == 1 for use in by_parameter.values())
        if samples > small_batch.MAX_ROWS or outputs != 1 or not has_one_position:
            return None
        return [
            small_batch.Layer.of(
                [by_parameter[index] for index in layer], [self.spans[index] for index in layer]
            )
            for layer in self.layers
        ]

    def times(self, vector: Tensor) -> Tensor:
        """Jv."""
        if self.small_batch_layers is not None:
            return small_batch.times(self.small_batch_layers, vector)
        product = _sum([part.times(vector) for part in self._parts], vector, self.rows)
        for row_span, by_parameter in zip(self.row_spans, self.factors):
            for index, use in by_parameter.items():
                product[row_span].add_(use.times(vector[self.spans[index]]))
        return product

    def transposed(self, rows: Tensor) -> Tensor:
        """Jᵀu."""
        if self.small_batch_layers is not None:
            return small_batch.transposed(self.small_batch_layers, rows, len(self.like))
        product = _sum([part.transposed(rows) for part in self._parts], rows, len(self.like))
        for row_span, shape, by_parameter in zip(self.row_spans, self.shapes, self.factors):
            segment_rows = rows[row_span].view(*shape, 1, 1)
            for index, use in by_parameter.items():
                use.add_transposed(segment_rows, product[self.spans[index]])
        return product

    def normal_products(self, vectors: Tensor) -> Tensor:
        """JᵀJv for each row v of a matrix."""
        products = torch.zeros_like(vectors)
        for block in self.blocks():
            products.addmm_(vectors @ block.mT, block)
        return products

    def in_float32(self) -> "StoredJacobian":
        """A copy in float32, of a J without sparse rows. Shared factors remain shared."""
        copies: dict[object, Tensor] = {}

        def converted(factor: Tensor) -> Tensor:
            key = factor.data_ptr(), factor.shape, factor.stride()
            if key not in copies:
                copies[key] = factor.float()
            return copies[key]

        factors = [
            {index: Factors(*map(converted, use)) for index, use in by_parameter.items()}
            for by_parameter in self.factors
        ]
        columns = self.columns
        if columns is not None:
            columns = columns._replace(values=columns.values.float())
        return StoredJacobian(
            self.like.float(), self.offsets, self.shapes, factors, columns, [], self.path
        )

    def rough_squares(self) -> Tensor:
        """The columns' squared norms, leaving out cross terms, as between a layer's positions."""
        squares = _sum([part.squares() for part in self._parts], self.like, len(self.like))
        for by_parameter in self.factors:
            for index, use in by_parameter.items():
                use.add_squares(squares[self.spans[index]])
        return squares

    def blocks(self) -> Iterator[Tensor]:
        """The rows of J in order, as dense matrices of a bounded size."""
        size = len(self.like)
        rows_in_cache = block_entries(BLOCK_ENTRIES, self.like) / size
        rows_for_speed = min(_MIN_BLOCK_ROWS, int(_MAX_BLOCK_GROWTH * rows_in_cache))
        height = max(int(rows_in_cache), rows_for_speed, 1)
        if self.columns is not None and len(self.columns.indices) == size and not self.sparse:
            yield from self.columns.values.split(height)
            return
        for row_span, (samples, outputs), by_parameter in zip(
            self.row_spans, self.shapes, self.factors
        ):
            samples_per_block = max(height // outputs, 1)
            for start in range(0, samples, samples_per_block):
                stop = min(start + samples_per_block, samples)
                chosen = {
                    index: use.of_samples(slice(start, stop)) for index, use in by_parameter.items()
                }
                block = self._rows_from_factors(chosen, stop - start, outputs)
                rows = slice(row_span.start + start * outputs, row_span.start + stop * outputs)
                for part in self._parts:
                    part.add_rows(rows, block)
                yield block

    def select(self, rows: Tensor) -> Tensor:
        """The rows with these indices, as a new dense matrix. J must have no sparse rows."""
        selected = self.like.new_empty(len(rows), len(self.like))
        for row_span, (_, outputs), by_parameter in zip(self.row_spans, self.shapes, self.factors):
            is_in_segment = (row_span.start <= rows) & (rows < row_span.stop)
            places = is_in_segment.nonzero()[:, 0]
            if len(places):
                segment_rows = rows[places] - row_span.start
                samples = segment_rows // outputs
                chosen = {
                    index: use.of_rows(samples, segment_rows % outputs)
                    for index, use in by_parameter.items()
                }
                selected[places] = self._rows_from_factors(chosen, len(places), outputs=1)
        if self.columns is not None:
            selected.index_add_(1, self.columns.indices, self.columns.values[rows])
        return selected

    def _rows_from_factors(
        self, by_parameter: dict[int, Factors], samples: int, outputs: int
    ) -> Tensor:
        """Dense rows of (samples × outputs, all columns), with zeros where there are no factors."""
        size = len(self.like)
        fills_all_columns = len(by_parameter) == len(self.spans)
        allocate = self.like.new_empty if fills_all_columns else self.like.new_zeros
        has_one_position = all(use.left.shape[2] == 1 for use in by_parameter.values())
        if outputs == 1 and has_one_position and not self._parts:
            # Single outer products are written fastest with the samples innermost in memory.
            block = allocate(size, samples).mT[:, None]
        else:
            block = allocate(samples, outputs, size)
        for index, use in by_parameter.items():
            use.write(block[..., self.spans[index]])
        return block.flatten(0, 1)


def _sum(vectors: list[Tensor], like: Tensor, size: int) -> Tensor:
    """The sum of any number of vectors of this size. A single one is not copied."""
    if not vectors:
        return like.new_zeros(size)
    return vectors[0] if len(vectors) == 1 else torch.stack(vectors).sum(0)
