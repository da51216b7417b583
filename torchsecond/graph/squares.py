"""Squares, however they are spelt, and the losses that reweighted squares stand for."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.sameness import are_same_function
from torchsecond.graph.terms import Term, listed
from torchsecond.objective.parameters import as_real
from torchsecond.objective.readings import Assumptions


class Square(NamedTuple):
    """Σ curvature·z²/2, for a real z."""

    z: Tensor
    curvature: Tensor

    def term(self, dtype: torch.dtype) -> Term:
        root = self.curvature.detach().to(dtype).sqrt().expand(self.z.shape)
        return Term([get_gradient_edge(self.z)], root, root * self.z.detach(), carries_slope=True)


def is_square(node: Node) -> bool:
    """Whether the node squares something, and perhaps sums it."""
    role = nodes.role(node)
    if role is Role.POWER:
        exponent = nodes.saved(node, "exponent")
        if isinstance(exponent, Tensor):
            return not exponent.requires_grad and bool((exponent == 2).all())
        return exponent == 2
    if role in nodes.PRODUCTS:
        return _multiplies_by_itself(node)
    return role is Role.MSE


def _multiplies_by_itself(node: Node) -> bool:
    """Whether a product's second factor is the conjugate of its first, transposed if they are matrices."""
    if any(child is None for child, _ in node.next_functions):
        return False
    first = nodes.saved_factor(node, 0)
    second = nodes.saved_factor(node, 1)
    if first is None or second is None:
        return False
    conjugate = not nodes.conjugates_first_factor(node)
    transpose = nodes.role(node) is Role.MATMUL
    if transpose and second.ndim < 2:
        return False
    matched = second.conj() if conjugate else second
    if transpose:
        matched = matched.mT
    # A node does not save the constant that it adds, so only the values tell x − 1 from x − 2.
    if not torch.equal(first, matched):
        return False
    first_edge, second_edge = (GradientEdge(*edge) for edge in node.next_functions)
    return are_same_function(first_edge, second_edge, first, conjugate, transpose)


def is_reweighted_square(node: Node) -> bool:
    """Huber's loss and the 2-norm: each lies below a square that touches it, as in reweighted least squares."""
    role = nodes.role(node)
    return role is Role.HUBER or (
        role in (Role.NORM, Role.DISTANCE) and nodes.saved(node, "ord", "p") in (2, None)
    )


@torch.enable_grad()
def read_square(node: Node, weight: Tensor) -> Square:
    """The square at a node of either kind, given the loss's gradient in the node's output."""
    role = nodes.role(node)
    if role in (Role.MSE, Role.HUBER):
        z = nodes.saved(node, "self") - nodes.saved(node, "target")
        weight = weight / z.numel() if nodes.takes_mean(node) else weight
        if role is Role.MSE:
            return _through_norms(z, 2 * weight)
        knee = nodes.saved(node, "delta", "beta")
        tail_slope = (
            knee if nodes.saves(node, "delta") else 1
        )  # Huber's loss is the smooth L1 loss times its knee.
        return _through_norms(z, weight * tail_slope / z.detach().abs().clamp_min(knee))
    if role in (Role.NORM, Role.DISTANCE):
        return _inside_norm(node, (weight / nodes.saved(node, "result").detach()).nan_to_num(0, 0))
    weight = weight.diagonal(0, -2, -1)[..., None] if role is Role.MATMUL else weight
    return _through_norms(nodes.saved_factor(node, 0), 2 * weight.real)


def is_fit_weight(node: Node, weight: Tensor, assumptions: Assumptions) -> bool:
    """Whether the square counts upwards; and for a matrix AAᵀ, only by its diagonal."""
    if (
        nodes.role(node) is Role.MATMUL
        and weight.count_nonzero() > weight.diagonal(0, -2, -1).count_nonzero()
    ):
        return False
    lowest = weight.real.min() if weight.ndim else weight.real
    return assumptions.holds(~(lowest < 0))


def _through_norms(z: Tensor, curvature: Tensor) -> Square:
    node = z.grad_fn
    if nodes.role(node) is Role.ABS:
        return _through_norms(nodes.saved(node, "self"), curvature)
    if nodes.role(node) is not Role.HUBER and is_reweighted_square(node):
        return _inside_norm(node, curvature)
    return Square(as_real(z), curvature[..., None]) if z.is_complex() else Square(z, curvature)


def _inside_norm(node: Node, curvature: Tensor) -> Square:
    z = nodes.saved(node, "self")
    if nodes.role(node) is Role.DISTANCE:
        return _through_norms(z - nodes.saved(node, "other"), curvature)
    return _through_norms(z, unreduced(node, curvature, z))


def unreduced(node: Node, reduced: Tensor, original: Tensor) -> Tensor:
    """`reduced` with the dimensions that the node took from `original` put back at size one."""
    dims = nodes.saved_dims(node, original.ndim)
    return reduced.reshape(
        [1 if dim in dims else original.shape[dim] for dim in range(-original.ndim, 0)]
    )


def observed_rows(graph: Graph, term: Term) -> Tensor:
    """How many rows are data: all but those with no weight, and those that a mask has set to zero."""
    reached = (
        (p.root > 0) & ((p.residual != 0) | _passes_masks(graph, p.edges[0], p.root))
        for p in term.pieces(graph)
    )
    return torch.stack([rows.sum() for rows in reached]).sum()


def _passes_masks(graph: Graph, edge: GradientEdge, like: Tensor) -> Tensor:
    """Which entries at the edge the model still reaches through the linear, entrywise operations just below."""
    node: Node = edge.node
    inputs, ones = graph.inputs[node], like.new_ones(nodes.shape(edge), dtype=nodes.dtype(edge))
    role, shapes = (
        nodes.role(node),
        {tuple(nodes.shape(below)) for below in graph.live_inputs(node)},
    )
    if role is Role.RESHAPE:
        return _passes_masks(graph, graph.live_inputs(node)[0], like).reshape(ones.shape)
    # A parameter that is broadcast against a zero, as in a·x at x = 0, is the model and no mask.
    entrywise = (
        (role in nodes.ENTRYWISE or role in (Role.LINEAR, Role.OVERWRITE))
        and graph.is_linear(node)
        and shapes == {ones.shape}
    )
    if not entrywise:
        return ones != 0
    with torch.no_grad():
        slopes = zip(inputs, listed(node(ones)))
    return torch.stack(
        [(slope != 0) & _passes_masks(graph, below, like) for below, slope in slopes if below]
    ).any(0)
