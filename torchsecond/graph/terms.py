"""One term of a loss: model outputs z, and the loss's curvature LᵀL and slope Lᵀr in them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Role
from torchsecond.linalg.vectors import random_like

# Below this many entries a piece, a concatenation is cheaper to differentiate whole.
LEAST_PIECE = 8


@dataclass
class Term:
    """One output z, at `edges`. L = diag(root) is a square root of the curvature, and r is `residual`.

    The term's rows of J are L·∂z/∂x, and have the shape of `residual`.
    """

    edges: list[GradientEdge]
    root: Tensor
    residual: Tensor
    carries_slope: Tensor | bool = False
    """Whether Lᵀr is the whole slope; a tensor if that is not read yet. Where the curvature vanishes, it is not."""

    def __post_init__(self) -> None:
        # Float64 data make z wider than the parameters, whose dtype `root` has and all the algebra takes.
        self.residual = self.residual.to(self.root.dtype)

    @classmethod
    def of_slope(cls, edge: GradientEdge, curvature: Tensor, slope: Tensor) -> Self:
        carried = curvature > math.sqrt(torch.finfo(curvature.dtype).eps) * slope.abs()
        root = curvature.sqrt()
        return cls(
            [edge], root, torch.where(carried, slope / root, 0), (carried | (slope == 0)).all()
        )

    def push(self, changes: Sequence[Tensor]) -> Tensor:
        """L·dz, for any batch of dz."""
        return self.root * changes[0].to(self.root.dtype)

    def pull(self, rows: Tensor) -> list[Tensor]:
        """Lᵀu, for any batch of u, in z's dtype."""
        return [(self.root * rows).to(nodes.dtype(self.edges[0]))]

    def outline(self) -> "Term":
        """A term that reaches every output which this one could, whatever its weights."""
        return replace(self, root=torch.ones_like(self.root))

    def pieces(self, graph: Graph) -> list["Term"]:
        """One term per part of a concatenation, as the parts may come from different batches; and unshuffled."""
        node: nodes.Node = self.edges[0].node
        inputs = graph.inputs.get(node, [])
        is_join = nodes.role(node) is Role.JOIN and self.root.numel() >= LEAST_PIECE * len(inputs)
        is_shuffle = type(self) is Term and _is_shuffle(node, inputs, self.root)
        keeps_entries = (
            is_join or is_shuffle or nodes.role(node) is Role.RESHAPE or graph.is_shift(node)
        )
        if not (type(self) is Term and inputs and keeps_entries):
            return [self]
        # The backward pass of such a node only rearranges entries, and perhaps negates them.
        roots, residuals = (listed(node(values)) for values in (self.root, self.residual))
        pieces = [
            piece
            for edge, root, residual in zip(inputs, roots, residuals)
            if edge is not None and root.numel()
            for piece in Term(
                [edge], root.abs().to(self.root), residual, self.carries_slope
            ).pieces(graph)
        ]
        return pieces if is_join or is_shuffle or len(pieces) > 1 else [self]

    def is_penalty(self, graph: Graph) -> bool:
        """Whether z is just entries of a parameter, so that the curvature is diagonal."""
        node = self.edges[0].node
        while node in graph.inputs and (nodes.is_view(node) or graph.is_shift(node)):
            node = graph.live_inputs(node)[0].node
        return node in graph.leaves and type(self) is Term


@dataclass(kw_only=True)
class SoftmaxTerm(Term):
    """Logits with probabilities p along `dims`: L = diag(root)·(I − 1pᵀ)."""

    probabilities: Tensor
    dims: tuple[int, ...]
    slope: Tensor | None = None
    """The loss's whole slope in the logits, if this term has it."""

    def push(self, changes: Sequence[Tensor]) -> Tensor:
        change = changes[0].to(self.root.dtype)
        return self.root * (change - (self.probabilities * change).sum(self.dims, keepdim=True))

    def pull(self, rows: Tensor) -> list[Tensor]:
        rows = self.root * rows
        return [
            (rows - self.probabilities * rows.sum(self.dims, keepdim=True)).to(
                nodes.dtype(self.edges[0])
            )
        ]

    def outline(self) -> Term:
        return replace(
            self, root=torch.ones_like(self.root), probabilities=torch.full_like(self.root, -0.3)
        )


class BlockTerm(Term):
    """Outputs side by side in a table of (rows, width), with a block of L for each row as `root`."""

    def push(self, changes: Sequence[Tensor]) -> Tensor:
        table = side_by_side(changes, self.edges, len(self.root))
        return (self.root * table[..., None, :].to(self.root.dtype)).sum(-1)

    def pull(self, rows: Tensor) -> list[Tensor]:
        return apart((rows[..., None] * self.root).sum(-2), self.edges)

    def outline(self) -> Term:
        # Equal weights could cancel, as between p and 1 − p.
        return replace(
            self, root=random_like(self.root[0], 0).abs_().add_(0.5).expand_as(self.root)
        )


def _is_shuffle(node: nodes.Node, inputs: list[GradientEdge | None], like: Tensor) -> bool:
    if (
        nodes.role(node) is not Role.GATHER
        or not inputs
        or inputs[0] is None
        or nodes.size(inputs[0]) != like.numel()
    ):
        return False
    return bool((listed(node(torch.ones_like(like)))[0].to_dense() == 1).all())


def side_by_side(values: Sequence[Tensor], edges: Sequence[GradientEdge], rows: int) -> Tensor:
    """Values at the edges, behind any batch dimension, as one table with this many rows."""
    batch = values[0].shape[: values[0].ndim - len(nodes.shape(edges[0]))]
    return torch.cat([value.reshape(*batch, rows, -1) for value in values], -1)


def apart(table: Tensor, edges: Sequence[GradientEdge]) -> list[Tensor]:
    """The inverse of `side_by_side`."""
    parts = table.split([nodes.size(edge) // table.shape[-2] for edge in edges], -1)
    return [
        part.reshape((*table.shape[:-2], *nodes.shape(e))).to(nodes.dtype(e))
        for part, e in zip(parts, edges)
    ]


class Terms:
    """Several terms, with their rows end to end in one vector."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.edges = [edge for term in terms for edge in term.edges]
        self.sizes = [term.residual.numel() for term in terms]
        self.rows = sum(self.sizes)

    def pull(self, rows: Tensor) -> list[Tensor]:
        batch, parts = rows.shape[:-1], zip(self.terms, rows.split_with_sizes(self.sizes, -1))
        return [
            seed
            for term, part in parts
            for seed in term.pull(part.reshape(batch + term.residual.shape))
        ]

    def push(self, changes: Sequence[Tensor | None], like: Tensor) -> Tensor:
        """The changes in the rows, with the batch dimension of the vector `like`. None stands for no change."""
        batch = like.shape[:-1]
        filled = (
            like.new_zeros((*batch, *nodes.shape(e))) if c is None else c
            for e, c in zip(self.edges, changes)
        )
        parts = [
            term.push([next(filled) for _ in term.edges]).reshape(*batch, -1) for term in self.terms
        ]
        return torch.cat([like.new_zeros(*batch, 0), *parts], -1)


def listed(value: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return (value,) if isinstance(value, Tensor) else value
