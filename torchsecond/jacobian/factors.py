"""Per-sample gradients of linear and convolutional layers, from one backward pass per output.

Where a layer's rows belong to separate samples, sample i's gradient in its weight is the outer product
of the output's gradient Gᵢ and the input Aᵢ, summed over the uses of the layer and over any positions.
Nothing here checks that the rows are separate; the caller does.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.nodes import Graph, Node, Role
from torchsecond.graph.pullback import Pullback
from torchsecond.graph.terms import Term


class Factors(NamedTuple):
    """Jacobian rows as Σₜ left ⊗ right. Each is (samples, outputs or 1, positions t, width)."""

    left: Tensor
    right: Tensor

    @property
    def left_identity(self) -> tuple[object, ...]:
        """Equal for the factors of a weight and of its bias, which share G."""
        return self.left.data_ptr(), self.left.shape, self.left.stride(), self.right.shape[:3]

    def of_samples(self, samples: slice) -> "Factors":
        return Factors(self.left[samples], self.right[samples])

    def times(self, vector: Tensor) -> Tensor:
        matrix = vector.view(self.left.shape[-1], -1)
        if self.right.shape[1] == 1:
            return (self.left * (self.right @ matrix.mT)).sum((2, 3)).flatten()
        return ((self.left @ matrix) * self.right).sum((2, 3)).flatten()

    def add_transposed(self, rows: Tensor, out: Tensor) -> None:
        """Add Jᵀu to `out`, for u of shape (samples, outputs, 1, 1)."""
        left, right = self
        if left.shape[1] == right.shape[1]:
            left, right = (left * rows, right) if left.shape[-1] < right.shape[-1] else (left, right * rows)
        elif right.shape[1] == 1:
            left = (left * rows).sum(1, keepdim=True)
        else:
            right = (right * rows).sum(1, keepdim=True)
        out.view(left.shape[-1], -1).addmm_(left.flatten(0, 2).mT, right.flatten(0, 2))

    def write(self, out: Tensor) -> None:
        """Fill `out`, of shape (samples, outputs, parameter entries), with the rows themselves."""
        left, right = self.left.mT, self.right
        out = out.unflatten(-1, (left.shape[-2], -1))
        if right.shape[-2] == 1:
            if out.stride(0) == 1 and min(out.shape[-2:]) > 1:
                left, right = (factor.movedim(0, -1).contiguous().movedim(-1, 0) for factor in (left, right))
            torch.mul(left, right, out=out)
        else:
            out.copy_(left @ right)


@dataclass
class _Use:
    """One place where a parameter meets the samples."""

    parameter: int
    node: Node
    rows: int
    arrange: Callable[[Tensor], Tensor]
    """Turns the gradients at the node, one per output, into (outputs, rows, ..., width)."""
    inputs: Callable[[], Tensor] | None = None
    """Gives (rows, ..., width); None for a bias."""
    input_entries: int = 0
    input_first: bool = False
    """Whether the parameter is laid out as (inputs, outputs)."""


def _parameter_behind(graph: Graph, edge: GradientEdge | None) -> tuple[int, bool] | None:
    """The parameter that `edge` merely reshapes or transposes, and whether it transposes it."""
    if edge is None or nodes.dtype(edge).is_complex:
        return None
    node, transposed = edge.node, False
    while nodes.role(node) in (Role.TRANSPOSE, Role.RESHAPE):
        transposed ^= nodes.role(node) is Role.TRANSPOSE
        node = graph.live_inputs(node)[0].node
    return (graph.leaves[node], transposed) if node in graph.leaves else None


def _bias_uses(graph: Graph, node: Node, edges: list[GradientEdge | None]) -> Iterator[_Use]:
    shape = nodes.output_shape(node)
    for edge in edges:
        if edge is not None and (found := _parameter_behind(graph, edge)) and len(shape):
            width = math.prod(nodes.shape(edge))
            if width == 1:
                yield _Use(found[0], node, shape[0], lambda gradient: gradient[..., None])
            elif len(shape) > 1 and width == shape[-1]:
                yield _Use(found[0], node, shape[0], lambda gradient: gradient)


def _product_uses(graph: Graph, node: Node) -> Iterator[_Use]:
    left, right = graph.inputs[node][-2:]
    shape = nodes.output_shape(node)
    if found := _parameter_behind(graph, right):
        before = nodes.saved_factor(node, 0).detach()
        yield _Use(
            found[0],
            node,
            shape[0],
            lambda gradient: gradient.reshape(len(gradient), shape[0], -1),
            before.to_dense,
            before.numel(),
            input_first=not found[1],
        )
    if (found := _parameter_behind(graph, left)) and len(shape) == 2:
        after = nodes.saved_factor(node, 1).detach()
        yield _Use(
            found[0],
            node,
            shape[1],
            lambda gradient: gradient.mT,
            lambda: after.to_dense().mT,
            after.numel(),
            found[1],
        )


def _convolution_uses(graph: Graph, node: Node) -> Iterator[_Use]:
    _, weight, bias = graph.inputs[node]
    shape = nodes.output_shape(node)

    def arrange(gradient: Tensor) -> Tensor:
        return gradient.flatten(3).mT

    def patches() -> Tensor:
        padding = [pad for pad in reversed(nodes.saved(node, "padding")) for _ in range(2)]
        windows = torch.nn.functional.pad(nodes.saved(node, "input").detach(), padding)
        spacing = zip(kernel[2:], nodes.saved(node, "stride"), nodes.saved(node, "dilation"))
        for dim, (size, stride, dilation) in enumerate(spacing, 2):
            windows = windows.unfold(dim, dilation * (size - 1) + 1, stride)[..., ::dilation]
        return windows.movedim(1, len(shape) - 1).reshape(shape[0], -1, math.prod(kernel[1:]))

    plain = nodes.saved(node, "groups") == 1 and not nodes.saved(node, "transposed")
    if weight is not None and plain and (found := _parameter_behind(graph, weight)):
        kernel = nodes.shape(weight)
        yield _Use(found[0], node, shape[0], arrange, patches, math.prod([shape[0], *shape[2:], *kernel[1:]]))
    if found := _parameter_behind(graph, bias):
        yield _Use(found[0], node, shape[0], arrange)


def _uses(graph: Graph, term: Term) -> Iterator[_Use]:
    for node in nodes.walk([term.edge.node]):
        role = nodes.role(node) if node in graph.inputs else None
        if role in (Role.MATMUL, Role.AFFINE):
            yield from _product_uses(graph, node)
            yield from _bias_uses(graph, node, graph.inputs[node][:-2])
        elif role is Role.CONVOLUTION:
            yield from _convolution_uses(graph, node)
        elif role is Role.ADD and nodes.operation(node) == "add":
            yield from _bias_uses(graph, node, graph.inputs[node])


class TermLayers:
    """The layers under one term, whose entries are taken to be (samples, outputs)."""

    def __init__(self, graph: Graph, term: Term, parameter_count: int) -> None:
        self.term = term
        uses = list(_uses(graph, term))
        leading = next((size for size in term.root.shape if size > 1), 1)
        weighted = [use.rows for use in uses if use.inputs is not None]
        self.samples = math.gcd(leading, *weighted)
        self.outputs = term.root.numel() // self.samples
        worthwhile = weighted and self.outputs <= parameter_count
        self._uses = [use for use in uses if use.rows % self.samples == 0] if worthwhile else []
        self._nodes = list(dict.fromkeys(use.node for use in self._uses))

    @property
    def entries(self) -> int:
        """How many numbers the factors hold."""
        gradients = sum(math.prod(nodes.output_shape(node)) for node in self._nodes)
        return self.outputs * gradients + sum(use.input_entries for use in self._uses)

    def factors(self) -> dict[int, Factors]:
        """For each parameter that a layer uses, its part of this term's Jacobian."""
        if not self._uses:
            return {}
        root, samples, outputs = self.term.root, self.samples, self.outputs
        picks = torch.eye(outputs, dtype=root.dtype, device=root.device)[:, None].expand(-1, samples, -1)
        pullback = Pullback([self.term.edge], [GradientEdge(node, 0) for node in self._nodes])
        gradients = dict(zip(self._nodes, pullback([self.term.pull(picks.reshape(outputs, *root.shape))])))
        found: dict[int, list[Factors]] = {}
        for use in self._uses:
            if (gradient := gradients[use.node]) is None:
                continue
            gradient = use.arrange(gradient.to(root.dtype))
            gradient = gradient.reshape(outputs, samples, -1, gradient.shape[-1]).transpose(0, 1)
            if use.inputs is None:
                gradient = gradient if gradient.shape[2] == 1 else gradient.sum(2, keepdim=True)
                factors = Factors(gradient, root.new_ones(samples, 1, 1, 1))
            else:
                inputs = use.inputs().to(root.dtype)
                inputs = inputs.reshape(samples, 1, -1, inputs.shape[-1])
                factors = Factors(inputs, gradient) if use.input_first else Factors(gradient, inputs)
            found.setdefault(use.parameter, []).append(factors)
        return {parameter: _joined(uses) for parameter, uses in found.items()}


def _joined(uses: list[Factors]) -> Factors:
    """Several uses of a parameter, as more positions of one."""
    uses = [use for use in uses if use.left.shape[-1] == uses[0].left.shape[-1]]
    if len(uses) == 1:
        return uses[0]

    def join(parts: tuple[Tensor, ...]) -> Tensor:
        return torch.cat([part.expand(-1, max(other.shape[1] for other in parts), -1, -1) for part in parts], 2)

    return Factors(*map(join, zip(*uses)))
