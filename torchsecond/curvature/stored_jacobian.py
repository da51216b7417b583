"""The Jacobian held in memory: as layer factors where those are right, and as plain columns elsewhere."""

import math
from collections.abc import Iterator
from itertools import accumulate, combinations_with_replacement, pairwise, product

import torch
from torch import Tensor

from torchsecond.curvature.jacobian import AutogradJacobian
from torchsecond.curvature.layers import Factors, TermLayers
from torchsecond.linalg.least_squares import gram
from torchsecond.linalg.vectors import random_like, read

# A block of rows this large stays in the cache between being built and being multiplied.
_BLOCK_ENTRIES = 2**20
_LEAST_BLOCK_ROWS = 512


def store_jacobian(jacobian: AutogradJacobian, memory_limit: float) -> "StoredJacobian | None":
    """The Jacobian in memory, or None if it would take more than the limit."""
    x, parameters = jacobian.point.x, jacobian.objective.parameters
    room = memory_limit / x.element_size()
    layers = [TermLayers(jacobian.graph, term, len(x)) for term in jacobian.terms]
    entries = sum(layer.entries for layer in layers)
    stored = StoredJacobian(jacobian, layers, use_layers=entries <= room)
    stored.drop_wrong_factors()
    free = [index for index in jacobian.graph.leaves.values() if index not in stored.layered]
    if jacobian.rows * sum(parameters.sizes[index] for index in free) > room:
        return None
    stored.add_columns(sorted(free))
    return stored


class StoredJacobian:
    def __init__(self, jacobian: AutogradJacobian, layers: list[TermLayers], use_layers: bool) -> None:
        self._exact = jacobian
        self._x = jacobian.point.x
        self._spans = [slice(*ends) for ends in pairwise(jacobian.objective.parameters.offsets)]
        self._row_spans = [slice(*ends) for ends in pairwise(accumulate(jacobian.sizes, initial=0))]
        self._shapes = [(layer.samples, layer.outputs) for layer in layers]
        self._factors = [layer.factors() if use_layers else {} for layer in layers]
        self._free: Tensor | None = None
        self._columns = self._x.new_zeros(jacobian.rows, 0)
        self.rows = jacobian.rows
        self.path = "layers"

    @property
    def layered(self) -> list[int]:
        return sorted({index for factors in self._factors for index in factors})

    def drop_wrong_factors(self) -> None:
        """Compare Jᵀu with autograd for a random u. Batch norm, or a use with no rule, shows up here."""
        if not (layered := self.layered):
            return
        rows = random_like(self._x.new_empty(self.rows), 0)
        exact = self._exact.transposed(rows)
        error, size = (self.transposed(rows) - exact).abs(), exact.abs()
        sums = read(*(vector[self._spans[index]].sum() for index in layered for vector in (error, size)))
        for index, wrong, whole in zip(layered, sums[::2], sums[1::2]):
            if not wrong <= math.sqrt(self._exact.objective.epsilon) * whole:
                for factors in self._factors:
                    factors.pop(index, None)

    def add_columns(self, parameters: list[int]) -> None:
        if parameters:
            spans = (self._spans[index] for index in parameters)
            self._free = torch.cat([torch.arange(span.start, span.stop, device=self._x.device) for span in spans])
            self._columns, way = self._exact.columns(self._free)
            self.path = f"layers+{way}" if self.layered else way

    def times(self, vector: Tensor) -> Tensor:
        image = vector.new_zeros(self.rows) if self._free is None else self._columns @ vector[self._free]
        for span, factors in zip(self._row_spans, self._factors):
            for index, factor in factors.items():
                image[span] += factor.times(vector[self._spans[index]])
        return image

    def transposed(self, rows: Tensor) -> Tensor:
        image = torch.zeros_like(self._x)
        if self._free is not None:
            image[self._free] = rows @ self._columns
        for span, factors in zip(self._row_spans, self._factors):
            for index, factor in factors.items():
                image[self._spans[index]] += factor.transposed(rows[span])
        return image

    def blocks(self) -> Iterator[Tensor]:
        """The rows of J in order, a bounded number at a time."""
        size = len(self._x)
        height = max(_BLOCK_ENTRIES // size, min(_LEAST_BLOCK_ROWS, 8 * _BLOCK_ENTRIES // size), 1)
        if self._columns.shape[1] == size:
            yield from self._columns.split(height)
            return
        for span, (samples, outputs), factors in zip(self._row_spans, self._shapes, self._factors):
            count = max(height // outputs, 1)
            for start in range(0, samples, count):
                chosen = slice(start, min(start + count, samples))
                allocate = self._x.new_empty if len(factors) == len(self._spans) else self._x.new_zeros
                block = allocate(chosen.stop - start, outputs, size)
                for index, factor in factors.items():
                    factor.write(block[..., self._spans[index]], chosen)
                if self._free is not None:
                    block[..., self._free] = self._columns[span].unflatten(0, (samples, outputs))[chosen]
                yield block.flatten(0, 1)

    def kernel(self, weights: Tensor) -> Tensor:
        """J·diag(weights)·Jᵀ. A wide layer with one weight throughout never has its columns formed."""
        layered = self.layered
        extremes = read(*(end for index in layered for end in weights[self._spans[index]].aminmax())) if layered else []
        by_factors = {
            index: low
            for index, low, high in zip(layered, extremes[::2], extremes[1::2])
            if low == high and self._factors_are_cheaper(index)
        }
        kernel = gram(
            self._column_blocks([index for index in layered if index not in by_factors], weights),
            self.rows,
            weights,
        )
        for first, second in combinations_with_replacement(range(len(self._factors)), 2):
            block = kernel[self._row_spans[first], self._row_spans[second]]
            split = block.unflatten(1, self._shapes[second]).unflatten(0, self._shapes[first])
            for index in sorted(by_factors.keys() & self._factors[first].keys() & self._factors[second].keys()):
                _add_kernel(split, self._factors[first][index], self._factors[second][index], by_factors[index])
            if first != second:
                kernel[self._row_spans[second], self._row_spans[first]] = block.mT
        return kernel

    def _factors_are_cheaper(self, index: int) -> bool:
        uses = [factors[index] for factors in self._factors if index in factors]
        positions = max(use.left.shape[2] for use in uses)
        left, right = uses[0].left.shape[-1], uses[0].right.shape[-1]
        # The elementwise product of two kernels costs about as much as 32 more columns.
        return 2 * positions**2 * (left + right + 32) < left * right

    def _column_blocks(self, parameters: list[int], weights: Tensor) -> Iterator[Tensor]:
        """Weighted columns of J as rows, gathered into blocks that are worth a matrix product."""
        roots, width = weights.sqrt(), max(8 * _BLOCK_ENTRIES // self.rows, 1)
        waiting = [] if self._free is None else [self._columns * roots[self._free]]
        for index in parameters:
            uses = {term: factors[index] for term, factors in enumerate(self._factors) if index in factors}
            scales = roots[self._spans[index]].view(next(iter(uses.values())).left.shape[-1], -1)
            count = max(width // scales.shape[1], 1)
            for start in range(0, len(scales), count):
                scale = scales[start : start + count].flatten()
                columns = weights.new_zeros(self.rows, len(scale))
                for term, (left, right) in uses.items():
                    out = columns[self._row_spans[term]].unflatten(0, self._shapes[term])
                    Factors(left[..., start : start + count], right).write(out)
                waiting.append(columns.mul_(scale))
                if sum(part.shape[1] for part in waiting) >= width:
                    yield torch.cat(waiting, 1).mT
                    waiting = []
        if waiting:
            yield torch.cat(waiting, 1).mT


def _add_kernel(block: Tensor, first: Factors, second: Factors, weight: float) -> None:
    """Add (GGᵀ) ∘ (AAᵀ), summed over all pairs of positions."""

    def inner(one: Tensor, other: Tensor) -> Tensor:
        return (one.flatten(0, 1) @ other.flatten(0, 1).mT).view(*one.shape[:2], *other.shape[:2])

    for t, u in product(range(first.left.shape[2]), range(second.left.shape[2])):
        lefts = inner(first.left[:, :, t] * weight, second.left[:, :, u])
        block.addcmul_(lefts, inner(first.right[:, :, t], second.right[:, :, u]))
