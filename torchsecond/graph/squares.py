"""Recognises the squares in a loss, however they are written, and reads their residuals.

A square may be `z ** 2`, `mse_loss`, or a product of a value with itself (`z * z`, `z @ z`,
`Z.T @ Z`). The square of an absolute value or of a 2-norm is read as that of the entries inside.

Huber's loss and the 2-norm are not squares. But each lies below a square that touches it at the
current point, and is read as that square, as in iteratively reweighted least squares. For a loss
ρ(z), the square has the curvature ρ′(z)/z.

Throughout, a node's *weight* is the loss's gradient in that node's output.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.sameness import are_same_function
from torchsecond.graph.terms import Term
from torchsecond.objective.parameters import as_real
from torchsecond.objective.readings import Assumptions

_NORM_ROLES = (Role.NORM, Role.DISTANCE)


class Square(NamedTuple):
    """Σ curvature·z²/2. `z` is real and part of the graph, and `curvature` broadcasts to it."""

    z: Tensor
    curvature: Tensor

    def term(self, dtype: torch.dtype) -> Term:
        root = self.curvature.detach().to(dtype).sqrt().expand(self.z.shape)
        return Term([get_gradient_edge(self.z)], root, root * self.z.detach(), carries_slope=True)


def is_square(node: Node) -> bool:
    """Whether the node squares something, and perhaps sums the result."""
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
    """Whether a product's second factor is its first, conjugated and, if a matrix, transposed."""
    # A product with a Python number may have just one input.
    if len(node.next_functions) < 2 or any(child is None for child, _ in node.next_functions):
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
    first_edge = GradientEdge(*node.next_functions[0])
    second_edge = GradientEdge(*node.next_functions[1])
    return are_same_function(first_edge, second_edge, first, conjugate, transpose)


def is_reweighted_square(node: Node) -> bool:
    """Whether the node is Huber's loss, the smooth L1 loss or a 2-norm."""
    return nodes.role(node) is Role.HUBER or _is_two_norm(node)


def _is_two_norm(node: Node) -> bool:
    return nodes.role(node) in _NORM_ROLES and nodes.saved(node, "ord", "p") in (2, None)


def is_valid_weight(node: Node, weight: Tensor, assumptions: Assumptions) -> bool:
    """Whether the node, with this weight, adds a sum of squares to the loss.

    No weight may be negative. In a product ZZᵀ, only the diagonal holds squares, so no other entry
    may have a weight.
    """
    if nodes.role(node) is Role.MATMUL:
        weighs_off_diagonal = weight.count_nonzero() > weight.diagonal(0, -2, -1).count_nonzero()
        if weighs_off_diagonal:
            return False
    lowest = weight.real.min() if weight.ndim else weight.real
    # Unlike `lowest >= 0`, this lets a NaN pass.
    return assumptions.holds(~(lowest < 0))


@torch.enable_grad()
def read_square(node: Node, weight: Tensor) -> Square:
    """The square at a node for which `is_square` or `is_reweighted_square` holds."""
    role = nodes.role(node)
    if role in (Role.MSE, Role.HUBER):
        z = nodes.saved(node, "self") - nodes.saved(node, "target")
        if nodes.takes_mean(node):
            weight = weight / z.numel()
        if role is Role.MSE:
            return _square_of(z, 2 * weight)
        # Beyond the threshold, Huber's loss has the slope `delta`, and the smooth L1 loss has 1.
        threshold = nodes.saved(node, "delta", "beta")
        tail_slope = threshold if nodes.saves(node, "delta") else 1
        return _square_of(z, weight * tail_slope / z.detach().abs().clamp_min(threshold))
    if role in _NORM_ROLES:
        norm = nodes.saved(node, "result").detach()
        # A norm of zero gets no curvature.
        return _square_of_norm(node, (weight / norm).nan_to_num(nan=0, posinf=0))
    if role is Role.MATMUL:
        # Diagonal entry i of ZZᵀ is the sum of squares of row i of Z.
        weight = weight.diagonal(0, -2, -1)[..., None]
    return _square_of(nodes.saved_factor(node, 0), 2 * weight.real)


def _square_of(z: Tensor, curvature: Tensor) -> Square:
    """Σ curvature·|z|²/2, in terms of the real entries beneath any absolute value or 2-norm."""
    node = z.grad_fn
    if nodes.role(node) is Role.ABS:
        return _square_of(nodes.saved(node, "self"), curvature)
    if _is_two_norm(node):
        return _square_of_norm(node, curvature)
    if z.is_complex():
        return Square(as_real(z), curvature[..., None])
    return Square(z, curvature)


def _square_of_norm(node: Node, curvature: Tensor) -> Square:
    """As `_square_of`, for the output of a node that takes a 2-norm."""
    z = nodes.saved(node, "self")
    if nodes.role(node) is Role.DISTANCE:
        return _square_of(z - nodes.saved(node, "other"), curvature)
    return _square_of(z, with_reduced_dims(node, curvature, z))


def with_reduced_dims(node: Node, reduced: Tensor, original: Tensor) -> Tensor:
    """Reshape `reduced` as if the node had reduced `original` with keepdim=True."""
    dims = nodes.saved_dims(node, original.ndim)
    shape = [1 if dim in dims else original.shape[dim] for dim in range(-original.ndim, 0)]
    return reduced.reshape(shape)


def observed_rows(graph: Graph, term: Term) -> Tensor:
    """How many of a square's residuals are observations, for a covariance's degrees of freedom.

    A residual does not count if its weight is zero, or if a mask has set it to zero.
    """
    counts = []
    for piece in term.pieces(graph):
        has_weight = piece.root > 0
        # A residual of zero is either masked or fitted exactly, and only the graph tells which.
        is_unmasked = (piece.residual != 0) | _passes_masks(graph, piece.edges[0], piece.root)
        counts.append((has_weight & is_unmasked).sum())
    return torch.stack(counts).sum()


def _passes_masks(graph: Graph, edge: GradientEdge, like: Tensor) -> Tensor:
    """Which entries at the edge still depend on the model, as booleans on the device of `like`.

    A mask is a zero derivative in the linear, entrywise operations just beneath the edge.
    """
    node: Node = edge.node
    role = nodes.role(node)
    live_inputs = graph.live_inputs(node)
    ones = like.new_ones(nodes.shape(edge), dtype=nodes.dtype(edge))
    if role is Role.RESHAPE:
        return _passes_masks(graph, live_inputs[0], like).reshape(ones.shape)

    may_be_entrywise = role in nodes.ENTRYWISE or role in (Role.LINEAR, Role.OVERWRITE)
    # An operation that broadcasts its input is taken to be the model, and not a mask. So a·x at
    # x = 0, with a parameter a, counts as an observation.
    keeps_shape = {tuple(nodes.shape(below)) for below in live_inputs} == {ones.shape}
    if not (may_be_entrywise and graph.is_linear(node) and keeps_shape):
        return ones != 0
    with torch.no_grad():
        derivatives = nodes.backward(node, ones)
    by_input = [
        (derivative != 0) & _passes_masks(graph, below, like)
        for below, derivative in zip(graph.inputs[node], derivatives)
        if below is not None
    ]
    return torch.stack(by_input).any(0)
