"""The Jacobian J of a loss's whitened residuals, through autograd alone. It serves any model."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchsecond.graph.dependence import Graph
from torchsecond.graph.pullback import Pullback, Pushforward, batch_size
from torchsecond.graph.terms import Term, Terms
from torchsecond.linalg.vectors import identity_rows, random_like
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point


class AutogradJacobian:
    """Rows are the terms' entries in order. Jᵀu is a backward pass, and Jv is that pass's own backward."""

    def __init__(
        self, objective: Objective, point: Point, graph: Graph, terms: Sequence[Term]
    ) -> None:
        self.objective, self.point, self.graph = objective, point, graph
        self.terms = Terms(terms)
        self.rows = self.terms.rows
        self._parameters = objective.parameters
        self._backward = Pullback(self.terms.edges, self._parameters.tensors)

    @cached_property
    def kind(self) -> tuple[object, ...]:
        """Equal for the Jacobians of calls that differ only in their numbers."""
        shapes = tuple(term.residual.shape for term in self.terms.terms)
        return self.graph.signature, self.graph.places(self.terms.edges), shapes

    @cached_property
    def batch(self) -> int:
        return batch_size(self.graph.order, self.point.x)

    def transposed(self, rows: Tensor) -> Tensor:
        """Jᵀu for a vector, or for each row of a matrix."""
        self.objective.move_to(self.point)
        return self._parameters.flatten(self._backward(self.terms.pull(rows)), rows.shape[:-1])

    def rounding(self, rows: Tensor, image: Tensor) -> Tensor:
        """The rounding error in each entry of Jᵀu, which is all there is in that of a bias before a norm."""
        errors = (
            torch.stack([self.transposed(factor * rows) / factor - image for factor in (3, 5, 7)])
            .abs()
            .amax(0)
        )
        parts = errors.split_with_sizes(self._parameters.sizes)
        return torch.cat(
            [part.clamp_min(part.sort().values[(len(part) - 1) // 2]) for part in parts]
        )

    @cached_property
    def _forward(self) -> Pushforward:
        self.objective.move_to(self.point)
        return Pushforward(self.terms.edges, self._parameters.tensors)

    @cached_property
    def has_forward(self) -> bool:
        """Whether double backward exists, and gives the transpose of the backward pass."""
        if (known := self.objective.traits.findings.get(("forward", self.kind))) is not None:
            return known
        rows, size = random_like(self.point.x.new_empty(self.rows), 1), len(self.point.x)
        back = self.transposed(rows)
        # Divided by their scale, all the columns weigh alike.
        scale = back.abs() + self.transposed(random_like(rows, 2)).abs()
        vector = torch.where(
            scale > 100 * self.rounding(rows, back) / self.objective.agreement,
            random_like(back, 0) / scale,
            0,
        )
        try:
            gap = abs(float(rows @ self.times(vector) - back @ vector))
        except RuntimeError as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            agrees = False
        else:
            if not (agrees := gap <= self.objective.agreement * size**0.5):
                message = "Autograd's double backward is wrong or NaN for this model. Using backward passes alone."
                self.objective.traits.warn_once("jacobian", message)
        self.objective.traits.remember(("forward", self.kind), agrees)
        return agrees

    def times(self, vectors: Tensor) -> Tensor:
        """Jv for a vector, or for each row of a matrix. It needs `has_forward`."""
        forward = self._forward
        self.objective.move_to(self.point)
        return self.terms.push(forward(self._parameters.split(vectors)), vectors)

    def normal_products(self, vectors: Tensor) -> Tensor:
        return torch.cat([self.transposed(self.times(part)) for part in vectors.split(self.batch)])

    def second_derivative(self, vector: Tensor) -> Tensor:
        """L·z″, the residuals' second derivative along the vector."""
        forward, change = self._forward, self._parameters.split(vector)
        self.objective.move_to(self.point)
        with torch.enable_grad():
            bends = Pullback(forward.gradients, self._parameters.tensors)(change, create_graph=True)
        return self.terms.push(Pullback(bends, forward.seeds)(change), vector)

    def columns(self, indices: Tensor, by_rows: bool, batched: bool) -> Tensor:
        """Some columns of J, by a pass for each of them or for each row."""
        x, batch = self.point.x, self.batch if batched else 1
        if by_rows:
            picks = (
                identity_rows(start, start + batch, self.rows, x)
                for start in range(0, self.rows, batch)
            )
            return torch.cat(
                [
                    x.new_zeros(0, len(indices)),
                    *(self.transposed(rows)[:, indices] for rows in picks),
                ]
            )
        columns = x.new_empty(len(indices), self.rows)
        for chosen, out in zip(indices.split(batch), columns.split(batch)):
            out.copy_(self.times(x.new_zeros(len(chosen), len(x)).scatter_(1, chosen[:, None], 1)))
        return columns.mT
