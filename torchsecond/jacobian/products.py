"""The Jacobian J of a loss's whitened residuals, through autograd alone. Exact for any model."""

from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.graph import nodes
from torchsecond.graph.nodes import Graph
from torchsecond.graph.pullback import Pullback, batch_size
from torchsecond.graph.terms import Term
from torchsecond.linalg.vectors import identity_rows, random_like, read
from torchsecond.objective.objective import Objective, Point


class AutogradJacobian:
    """Rows are the terms' entries in order. Jᵀu is a backward pass, and Jv is that pass's own backward."""

    def __init__(self, objective: Objective, point: Point, graph: Graph, terms: list[Term]) -> None:
        self.objective = objective
        self.point = point
        self.graph = graph
        self.terms = terms
        self.sizes = [term.root.numel() for term in terms]
        self.rows = sum(self.sizes)
        self._parameters = objective.parameters
        self._backward = Pullback([term.edge for term in terms], self._parameters.tensors)

    @cached_property
    def _batch(self) -> int:
        return batch_size(self.graph.inputs, len(self.point.x))

    def transposed(self, rows: Tensor) -> Tensor:
        """Jᵀu for a vector, or for each row of a matrix."""
        self.objective.move_to(self.point)
        batch = rows.shape[:-1]
        parts = rows.split_with_sizes(self.sizes, -1)
        seeds = [term.pull(part.reshape(batch + term.root.shape)) for term, part in zip(self.terms, parts)]
        return self._parameters.flatten(self._backward(seeds), batch)

    @cached_property
    def _traced(self) -> tuple[list[Tensor], Sequence[Tensor | None]]:
        """Stand-in cotangents u, and (∂z/∂x)ᵀu with the graph that shows it to be linear in them."""
        self.objective.move_to(self.point)
        dummies = [torch.zeros_like(term.root, dtype=nodes.dtype(term.edge), requires_grad=True) for term in self.terms]
        with torch.enable_grad():
            return dummies, self._backward(dummies, create_graph=True)

    @cached_property
    def _forward(self) -> Pullback | None:
        """None where double backward is missing or wrong."""
        try:
            forward = Pullback(self._traced[1], self._traced[0])
            vector, rows = random_like(self.point.x, 0), random_like(self.point.x.new_empty(self.rows), 1)
            image, back = self._push(forward, vector), self.transposed(rows)
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            return None
        gap, size = read(rows @ image - back @ vector, (rows * image).abs().sum() + (back * vector).abs().sum())
        return forward if abs(gap) <= 100 * self.objective.epsilon * size else None

    def _push(self, forward: Pullback, vectors: Tensor) -> Tensor:
        self.objective.move_to(self.point)
        batch = vectors.shape[:-1]
        changes = zip(self.terms, self.sizes, forward(self._parameters.split(vectors)))
        parts = [
            vectors.new_zeros(*batch, size) if change is None else term.push(change).reshape(*batch, size)
            for term, size, change in changes
        ]
        return torch.cat([vectors.new_zeros(*batch, 0), *parts], -1)

    def times(self, vector: Tensor) -> Tensor:
        if self._forward is not None:
            return self._push(self._forward, vector)
        return torch.cat([block @ vector for block in self._row_blocks()])

    def second_derivative(self, vector: Tensor) -> Tensor:
        """L·z″, the residuals' second derivative along the vector."""
        dummies, gradients = self._traced
        self.objective.move_to(self.point)
        with torch.enable_grad():
            bends = Pullback(gradients, self._parameters.tensors)(self._parameters.split(vector), create_graph=True)
        return self._push(Pullback(bends, dummies), vector)

    def _row_blocks(self) -> Iterator[Tensor]:
        for start in range(0, self.rows, self._batch):
            yield self.transposed(identity_rows(start, start + self._batch, self.rows, self.point.x))

    def columns(self, indices: Tensor) -> tuple[Tensor, str]:
        """Some columns of J, by a pass for each of them or for each row, and which of the two it was."""
        x = self.point.x
        if self.rows <= len(indices) or self._forward is None:
            return torch.cat(
                [x.new_zeros(0, len(indices)), *(block[:, indices] for block in self._row_blocks())]
            ), "rows"
        columns = x.new_empty(len(indices), self.rows)
        for chosen, out in zip(indices.split(self._batch), columns.split(self._batch)):
            out.copy_(self._push(self._forward, x.new_zeros(len(chosen), len(x)).scatter_(1, chosen[:, None], 1)))
        return columns.mT, "columns"
