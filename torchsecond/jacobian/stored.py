"""The Jacobian held in memory, as the sum of its forms."""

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
_LEAST_BLOCK_ROWS = 512


class StoredJacobian:
    """Args:
    offsets: where each parameter begins in the vector `x`.
    shapes, factors: for each band of rows, its (samples, outputs) and its factors by parameter.
    path: for `Result.curvature`.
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
        self._x, self.shapes, self.factors, self.columns, self.sparse, self.path = (
            x,
            shapes,
            factors,
            columns,
            sparse,
            path,
        )
        ends = list(accumulate((samples * outputs for samples, outputs in shapes), initial=0))
        self.spans, self.row_spans = ([slice(*pair) for pair in pairwise(each)] for each in (offsets, ends))
        self.rows = ends[-1]
        self.layered = sorted({index for band in factors for index in band})
        self._parts: list[Part] = [*sparse] if columns is None else [columns, *sparse]

    def uses(self, index: int) -> dict[int, Factors]:
        """A parameter's factors, by band."""
        return {band: factors[index] for band, factors in enumerate(self.factors) if index in factors}

    def layer_identity(self, index: int) -> tuple[object, ...]:
        """Equal for parameters that share their left factor in every band."""
        return tuple((band, factors.left_identity) for band, factors in self.uses(index).items())

    def times(self, vector: Tensor) -> Tensor:
        image = _total([part.times(vector) for part in self._parts], vector, self.rows)
        for span, factors in zip(self.row_spans, self.factors):
            for index, factor in factors.items():
                image[span] += factor.times(vector[self.spans[index]])
        return image

    def transposed(self, rows: Tensor) -> Tensor:
        image = _total([part.transposed(rows) for part in self._parts], rows, len(self._x))
        for span, shape, factors in zip(self.row_spans, self.shapes, self.factors):
            part = rows[span].view(*shape, 1, 1)
            for index, factor in factors.items():
                factor.add_transposed(part, image[self.spans[index]])
        return image

    def normal_products(self, vectors: Tensor) -> Tensor:
        images = torch.zeros_like(vectors)
        for block in self.blocks():
            images.addmm_(vectors @ block.mT, block)
        return images

    def in_float32(self) -> "StoredJacobian":
        """For a J without sparse rows. Factors that share memory go on sharing it."""
        copies: dict[object, Tensor] = {}

        def narrow(part: Tensor) -> Tensor:
            key = part.data_ptr(), part.shape, part.stride()
            return copies[key] if key in copies else copies.setdefault(key, part.float())

        factors = [{index: Factors(*map(narrow, pair)) for index, pair in band.items()} for band in self.factors]
        columns = self.columns and self.columns._replace(values=self.columns.values.float())
        offsets = [span.start for span in self.spans] + [len(self._x)]
        return StoredJacobian(self._x.float(), offsets, self.shapes, factors, columns, [], self.path)

    def rough_squares(self) -> Tensor:
        """The squared norms of the columns, if the parts of each entry did not cancel or add up."""
        total = _total([part.squares() for part in self._parts], self._x, len(self._x))
        for factors in self.factors:
            for index, factor in factors.items():
                total[self.spans[index]] += factor.squares()
        return total

    def blocks(self) -> Iterator[Tensor]:
        """The rows of J in order, a bounded number at a time."""
        size, entries = len(self._x), block_entries(BLOCK_ENTRIES, self._x)
        height = max(entries // size, min(_LEAST_BLOCK_ROWS, 8 * entries // size), 1)
        if self.columns is not None and len(self.columns.indices) == size and not self.sparse:
            yield from self.columns.values.split(height)
            return
        for span, (samples, outputs), factors in zip(self.row_spans, self.shapes, self.factors):
            count = max(height // outputs, 1)
            for start in range(0, samples, count):
                chosen = slice(start, min(start + count, samples))
                allocate = self._x.new_empty if len(factors) == len(self.spans) else self._x.new_zeros
                if outputs == 1 and not self._parts and all(factor.left.shape[2] == 1 for factor in factors.values()):
                    # Outer products are written fastest with the samples innermost.
                    block = allocate(size, chosen.stop - start).mT[:, None]
                else:
                    block = allocate(chosen.stop - start, outputs, size)
                for index, factor in factors.items():
                    factor.of_samples(chosen).write(block[..., self.spans[index]])
                block = block.flatten(0, 1)
                for part in self._parts:
                    part.add_rows(slice(span.start + start * outputs, span.start + chosen.stop * outputs), block)
                yield block


def _total(parts: list[Tensor], like: Tensor, size: int) -> Tensor:
    return like.new_zeros(size) if not parts else parts[0] if len(parts) == 1 else torch.stack(parts).sum(0)
