"""The Jacobian held in memory: as layer factors where those are right, and as plain columns elsewhere."""

import math
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import TypeGuard

import torch
from torch import Tensor

from torchsecond.jacobian.factors import Factors, TermLayers
from torchsecond.jacobian.products import AutogradJacobian
from torchsecond.linalg.vectors import random_like

# A block of rows this large stays in the cache between being built and being multiplied.
BLOCK_ENTRIES = 2**20
_LEAST_BLOCK_ROWS = 512


def store_jacobian(jacobian: AutogradJacobian, memory_limit: float, residual: Tensor | None) -> "StoredJacobian | None":
    """The Jacobian in memory, or None if it would take more than the limit. See `drop_wrong_factors`."""
    x, parameters = jacobian.point.x, jacobian.objective.parameters
    room = memory_limit / x.element_size()
    layers = [TermLayers(jacobian.graph, term, len(x)) for term in jacobian.terms]
    entries = sum(layer.entries for layer in layers)
    stored = StoredJacobian(jacobian, layers, use_layers=entries <= room)
    stored.drop_wrong_factors(residual)
    free = [index for index in jacobian.graph.leaves.values() if index not in stored.layered]
    if jacobian.rows * sum(parameters.sizes[index] for index in free) > room:
        return None
    stored.add_columns(sorted(free))
    return stored


class StoredJacobian:
    """Per term, its rows, its (samples, outputs) and its factors by parameter; and `columns` at indices `free`."""

    def __init__(self, jacobian: AutogradJacobian, layers: list[TermLayers], use_layers: bool) -> None:
        self._exact = jacobian
        self._x = jacobian.point.x
        self._sizes = jacobian.objective.parameters.sizes
        self.spans = [slice(*ends) for ends in pairwise(jacobian.objective.parameters.offsets)]
        self.row_spans = [slice(*ends) for ends in pairwise(accumulate(jacobian.sizes, initial=0))]
        self.shapes = [(layer.samples, layer.outputs) for layer in layers]
        self.factors = [layer.factors() if use_layers else {} for layer in layers]
        self.free: Tensor | None = None
        self.columns = self._x.new_zeros(jacobian.rows, 0)
        self.rows = jacobian.rows
        self.path = "layers"

    @property
    def layered(self) -> list[int]:
        return sorted({index for factors in self.factors for index in factors})

    def uses(self, index: int) -> dict[int, Factors]:
        """A parameter's factors, by term."""
        return {term: factors[index] for term, factors in enumerate(self.factors) if index in factors}

    def layer_identity(self, index: int) -> tuple[object, ...]:
        """Equal for parameters that share their left factor in every term."""
        return tuple((term, factors.left_identity) for term, factors in self.uses(index).items())

    def drop_wrong_factors(self, residual: Tensor | None) -> None:
        """Compare Jᵀu with autograd. Batch norm, or a use with no rule, shows up here.

        Args:
            residual: r, if the point's gradient is Jᵀr. Agreement there spares a backward pass.
        """
        if not self.layered or (self._is_searching(residual) and not self._wrong(residual, self._exact.point.gradient)):
            return
        rows = random_like(self._x.new_empty(self.rows), 0)
        for index in self._wrong(rows, self._exact.transposed(rows)):
            for factors in self.factors:
                factors.pop(index, None)

    def _is_searching(self, residual: Tensor | None) -> TypeGuard[Tensor]:
        """Whether r is as good a test as a random vector. One that is alike in all samples hides their mixing."""
        if residual is None or len(self.shapes) > 1 or self.shapes[0][0] == 1:
            return False
        return bool(residual.view(self.shapes[0]).std(0).min() > 0.1 * residual.abs().max())

    def _wrong(self, rows: Tensor, exact: Tensor) -> list[int]:
        both = torch.stack([self.transposed(rows) - exact, exact]).abs_()
        sums = torch.stack([piece.sum(1) for piece in both.split_with_sizes(self._sizes, 1)]).tolist()
        tolerance = math.sqrt(self._exact.objective.epsilon)
        return [index for index in self.layered if not sums[index][0] <= tolerance * sums[index][1]]

    def add_columns(self, parameters: list[int]) -> None:
        if parameters:
            spans = (self.spans[index] for index in parameters)
            self.free = torch.cat([torch.arange(span.start, span.stop, device=self._x.device) for span in spans])
            self.columns, way = self._exact.columns(self.free)
            self.path = f"layers+{way}" if self.layered else way

    def times(self, vector: Tensor) -> Tensor:
        image = vector.new_zeros(self.rows) if self.free is None else self.columns @ vector[self.free]
        for span, factors in zip(self.row_spans, self.factors):
            for index, factor in factors.items():
                image[span] += factor.times(vector[self.spans[index]])
        return image

    def transposed(self, rows: Tensor) -> Tensor:
        image = torch.zeros_like(self._x)
        if self.free is not None:
            image[self.free] = rows @ self.columns
        pieces = image.split_with_sizes(self._sizes)
        for span, shape, factors in zip(self.row_spans, self.shapes, self.factors):
            part = rows[span].view(*shape, 1, 1)
            for index, factor in factors.items():
                factor.add_transposed(part, pieces[index])
        return image

    def blocks(self) -> Iterator[Tensor]:
        """The rows of J in order, a bounded number at a time."""
        size = len(self._x)
        height = max(BLOCK_ENTRIES // size, min(_LEAST_BLOCK_ROWS, 8 * BLOCK_ENTRIES // size), 1)
        if self.columns.shape[1] == size:
            yield from self.columns.split(height)
            return
        for span, (samples, outputs), factors in zip(self.row_spans, self.shapes, self.factors):
            count = max(height // outputs, 1)
            for start in range(0, samples, count):
                chosen = slice(start, min(start + count, samples))
                allocate = self._x.new_empty if len(factors) == len(self.spans) else self._x.new_zeros
                if outputs == 1 and all(factor.left.shape[2] == 1 for factor in factors.values()):
                    # Outer products are written fastest with the samples innermost.
                    block = allocate(size, chosen.stop - start).mT[:, None]
                else:
                    block = allocate(chosen.stop - start, outputs, size)
                for index, factor in factors.items():
                    factor.of_samples(chosen).write(block[..., self.spans[index]])
                if self.free is not None:
                    block[..., self.free] = self.columns[span].unflatten(0, (samples, outputs))[chosen]
                yield block.flatten(0, 1)
