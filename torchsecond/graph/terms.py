"""One term of a loss: a model output z, and the loss's curvature LᵀL and slope Lᵀr in it."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.nodes import Graph, Role

# Below this many entries a piece, a concatenation is cheaper to differentiate whole.
_LEAST_PIECE = 8


@dataclass
class Term:
    """L is diag(root); behind a softmax with probabilities p, it is diag(root)·(I − 1pᵀ)."""

    edge: GradientEdge
    root: Tensor
    residual: Tensor
    is_square: bool = False
    exact: bool = True
    """Whether Lᵀr is the whole slope. Where the curvature vanishes, no r can carry it."""
    probabilities: Tensor | None = None
    dims: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        # Float64 data make z wider than the parameters, whose dtype `root` has and all the algebra takes.
        self.residual = self.residual.to(self.root.dtype)

    @classmethod
    def of_slope(cls, edge: GradientEdge, curvature: Tensor, slope: Tensor) -> "Term":
        carried = curvature > math.sqrt(torch.finfo(curvature.dtype).eps) * slope.abs()
        root = curvature.sqrt()
        return cls(edge, root, torch.where(carried, slope / root, 0), exact=bool((carried | (slope == 0)).all()))

    def push(self, change: Tensor) -> Tensor:
        """L·dz, for any batch of dz."""
        change = change.to(self.root.dtype)
        if self.probabilities is not None:
            change = change - (self.probabilities * change).sum(self.dims, keepdim=True)
        return self.root * change

    def pull(self, rows: Tensor) -> Tensor:
        """Lᵀu, for any batch of u, in z's dtype."""
        rows = self.root * rows
        if self.probabilities is not None:
            rows = rows - self.probabilities * rows.sum(self.dims, keepdim=True)
        return rows.to(nodes.dtype(self.edge))

    def pieces(self, graph: Graph) -> list["Term"]:
        """One term per part of a concatenation, as the parts may come from different batches."""
        node, inputs = self.edge.node, graph.inputs.get(self.edge.node, [])
        is_join = nodes.role(node) is Role.JOIN and self.root.numel() >= _LEAST_PIECE * len(inputs)
        if self.dims or not inputs or not (is_join or nodes.role(node) is Role.RESHAPE or graph.is_shift(node)):
            return [self]
        # The backward pass of such a node only rearranges entries, and perhaps negates them.
        backward: nodes.Node = node
        roots, residuals = (_listed(backward(values)) for values in (self.root, self.residual))
        pieces = [
            piece
            for edge, root, residual in zip(inputs, roots, residuals)
            if edge is not None and root.numel()
            for piece in Term(edge, root.abs().to(self.root), residual, exact=self.exact).pieces(graph)
        ]
        return pieces if is_join or len(pieces) > 1 else [self]

    def is_penalty(self, graph: Graph) -> bool:
        """Whether z is just entries of a parameter, so that the curvature is diagonal."""
        node = self.edge.node
        while node in graph.inputs and (nodes.is_view(node) or graph.is_shift(node)):
            node = graph.live_inputs(node)[0].node
        return node in graph.leaves and not self.dims


def _listed(value: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return (value,) if isinstance(value, Tensor) else value
