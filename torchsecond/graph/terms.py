"""The terms into which a loss is divided, each written as a linear least-squares problem.

Let z be some outputs of the model, and x the parameters. Near the current point, a term of the loss
is approximated by ‖L·dz + r‖²/2 plus a constant. So

    LᵀL  is its *curvature* in z, made positive semidefinite,
    Lᵀr  is its *slope*, the gradient in z.

L is called the *root*, and r the (whitened) *residual*. The term contributes the rows L·∂z/∂x to
the Jacobian J, and so JᵀJ is the generalised Gauss-Newton matrix. For Σ(z − y)²/2, L is the
identity and r = z − y.

The classes differ in the form of L: diagonal (`Term`), diagonal plus rank one (`SoftmaxTerm`) or
block diagonal (`BlockTerm`).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node, Role
from torchsecond.linalg.rounding import RESIDUAL_CURVATURE_EPSILON_POWER
from torchsecond.linalg.vectors import random_like

# A term with fewer entries than this is not worth backward passes of its own. So a concatenation
# of smaller parts is not split, and neighbouring terms that are smaller are handled together.
MIN_SEPARATE_ENTRIES = 8
# Stands for each probability p in `SoftmaxTerm.pattern`. With any negative value, all the entries
# of I − 1pᵀ are positive, so that none vanishes and no sum of them cancels.
_PATTERN_PROBABILITY = -0.3
# Lower bound on the random entries in a block's pattern, so that none is near zero.
_MIN_PATTERN_ENTRY = 0.5


@dataclass
class Term:
    """A term with one output z, and L = diag(root).

    Attributes:
        edges: where z is in the graph. Only a `BlockTerm` may have more than one.
        root: with the shape of z, and the dtype of the parameters.
        residual: r. The term has a row of J for each of its entries.
        carries_slope: whether Lᵀr is the whole slope, which it cannot be where the curvature
            vanishes. It is a tensor if the answer has not been read from the device.
    """

    edges: list[GradientEdge]
    root: Tensor
    residual: Tensor
    carries_slope: Tensor | bool = False

    def __post_init__(self) -> None:
        # With float64 data, z may be wider than the parameters. The algebra uses their dtype.
        self.residual = self.residual.to(self.root.dtype)

    @classmethod
    def of_slope(cls, edge: GradientEdge, curvature: Tensor, slope: Tensor) -> Self:
        """The term with this diagonal curvature and this slope, both in the shape of z.

        The residual is slope/√curvature. Where the curvature is too small for that, the residual
        is zero, and the term does not carry its slope.
        """
        min_ratio = torch.finfo(curvature.dtype).eps ** RESIDUAL_CURVATURE_EPSILON_POWER
        has_residual = curvature > min_ratio * slope.abs()
        root = curvature.sqrt()
        residual = torch.where(has_residual, slope / root, 0)
        carries_slope = (has_residual | (slope == 0)).all()
        return cls([edge], root, residual, carries_slope)

    def push(self, changes: Sequence[Tensor]) -> Tensor:
        """L·dz, given dz for each edge. Leading batch dimensions are kept."""
        return self.root * changes[0].to(self.root.dtype)

    def pull(self, rows: Tensor) -> list[Tensor]:
        """Lᵀu for each edge, in its dtype. u has the shape of r, after any batch dimensions."""
        return [(self.root * rows).to(nodes.dtype(self.edges[0]))]

    def pattern(self) -> "Term":
        """The term with a nonzero entry wherever L could have one, to probe the sparsity of J."""
        return replace(self, root=torch.ones_like(self.root))

    def pieces(self, graph: Graph) -> list["Term"]:
        """Equivalent terms, beneath any concatenation or permutation that produced z.

        The parts of a concatenation may come from different batches, and a permutation hides the
        order of the samples. Either would make J harder to find.
        """
        if type(self) is not Term:
            return [self]
        node: Node = self.edges[0].node
        inputs = graph.inputs.get(node)
        if not inputs:
            return [self]
        role = nodes.role(node)
        is_join = role is Role.JOIN and self.root.numel() >= MIN_SEPARATE_ENTRIES * len(inputs)
        is_worth_undoing = is_join or _is_permutation(node, inputs[0], self.root)
        if not (is_worth_undoing or role is Role.RESHAPE or graph.is_shift(node)):
            return [self]

        # The backward pass of such a node only rearranges entries, and perhaps negates them.
        roots = nodes.backward(node, self.root)
        residuals = nodes.backward(node, self.residual)
        pieces = []
        for edge, root, residual in zip(inputs, roots, residuals):
            if edge is not None and root.numel():
                below = Term([edge], root.abs().to(self.root), residual, self.carries_slope)
                pieces += below.pieces(graph)
        # A reshape, or the addition of a constant, is undone only if that uncovers a concatenation.
        return pieces if is_worth_undoing or len(pieces) > 1 else [self]

    def is_penalty(self, graph: Graph) -> bool:
        """Whether z is just entries of a parameter plus constants, so that JᵀJ is diagonal."""
        node = self.edges[0].node
        while node in graph.inputs and (nodes.is_view(node) or graph.is_shift(node)):
            node = graph.live_inputs(node)[0].node
        return node in graph.leaves and type(self) is Term


@dataclass(kw_only=True)
class SoftmaxTerm(Term):
    """A term in logits z, with L = diag(root)·(I − 1pᵀ).

    With root = √p, LᵀL = diag(p) − ppᵀ, which is the Hessian of logsumexp(z).

    Attributes:
        probabilities: p, the softmax of z along `dims`.
        slope: the loss's whole slope in z, or None if this term has only a part of it.
    """

    probabilities: Tensor
    dims: tuple[int, ...]
    slope: Tensor | None = None

    def push(self, changes: Sequence[Tensor]) -> Tensor:
        change = changes[0].to(self.root.dtype)
        mean_change = (self.probabilities * change).sum(self.dims, keepdim=True)
        return self.root * (change - mean_change)

    def pull(self, rows: Tensor) -> list[Tensor]:
        scaled = self.root * rows
        seed = scaled - self.probabilities * scaled.sum(self.dims, keepdim=True)
        return [seed.to(nodes.dtype(self.edges[0]))]

    def pattern(self) -> Term:
        root = torch.ones_like(self.root)
        probabilities = torch.full_like(self.root, _PATTERN_PROBABILITY)
        return replace(self, root=root, probabilities=probabilities)


class BlockTerm(Term):
    """A term with a dense block of L for each sample.

    The outputs at `edges` are put side by side, in a table of (samples, width). `root` has the
    shape (samples, height, width), and `residual` the shape (samples, height).
    """

    def push(self, changes: Sequence[Tensor]) -> Tensor:
        table = join_as_table(changes, self.edges, len(self.root))
        return (self.root * table[..., None, :].to(self.root.dtype)).sum(-1)

    def pull(self, rows: Tensor) -> list[Tensor]:
        table = (rows[..., None] * self.root).sum(-2)
        return split_table(table, self.edges)

    def pattern(self) -> Term:
        # Equal entries could cancel, as they would between the outputs p and 1 − p.
        block = random_like(self.root[0], seed=0).abs_().add_(_MIN_PATTERN_ENTRY)
        return replace(self, root=block.expand_as(self.root))


class Terms:
    """Several terms, with their residuals end to end in one vector of `rows` entries."""

    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = terms
        self.edges = [edge for term in terms for edge in term.edges]
        self.sizes = [term.residual.numel() for term in terms]
        self.rows = sum(self.sizes)

    def pull(self, rows: Tensor) -> list[Tensor]:
        """Lᵀu for each of `edges`, given u as (*batch, rows)."""
        batch = rows.shape[:-1]
        seeds = []
        for term, part in zip(self.terms, rows.split_with_sizes(self.sizes, -1)):
            seeds += term.pull(part.reshape(batch + term.residual.shape))
        return seeds

    def push(self, changes: Sequence[Tensor | None], like: Tensor) -> Tensor:
        """L·dz as (*batch, rows), given dz for each of `edges`, with None for zero.

        Args:
            like: any tensor of shape (*batch, n), with the dtype and device of the result.
        """
        batch = like.shape[:-1]
        remaining_changes = iter(changes)
        parts = []
        for term in self.terms:
            own_changes = [
                like.new_zeros((*batch, *nodes.shape(edge))) if change is None else change
                for edge, change in zip(term.edges, remaining_changes)
            ]
            parts.append(term.push(own_changes).reshape(*batch, -1))
        # The empty tensor gives the result its shape if there are no terms.
        return torch.cat([like.new_zeros(*batch, 0), *parts], -1)


def join_as_table(values: Sequence[Tensor], edges: Sequence[GradientEdge], rows: int) -> Tensor:
    """Put a value of (*batch, *edge's shape) for each edge side by side, as (*batch, rows, -1)."""
    batch_ndim = values[0].ndim - len(nodes.shape(edges[0]))
    batch = values[0].shape[:batch_ndim]
    return torch.cat([value.reshape(*batch, rows, -1) for value in values], -1)


def split_table(table: Tensor, edges: Sequence[GradientEdge]) -> list[Tensor]:
    """The inverse of `join_as_table`. Each value gets the dtype of its edge."""
    *batch, rows, _ = table.shape
    parts = table.split([nodes.size(edge) // rows for edge in edges], -1)
    return [
        part.reshape((*batch, *nodes.shape(edge))).to(nodes.dtype(edge))
        for part, edge in zip(parts, edges)
    ]


def _is_permutation(node: Node, source: GradientEdge | None, like: Tensor) -> bool:
    """Whether the node indexes `source` so as to take each entry once.

    Args:
        like: a tensor with the shape and device of the node's output.
    """
    if nodes.role(node) is not Role.GATHER or source is None:
        return False
    if nodes.size(source) != like.numel():
        return False
    times_taken = nodes.backward(node, torch.ones_like(like))[0].to_dense()
    return bool((times_taken == 1).all())
