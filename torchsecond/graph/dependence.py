"""The part of an autograd graph that depends on the parameters."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.nodes import Node, Role


class Graph:
    """Nodes are numbered from the parameters up, so what is learnt of one call's graph fits the next call's."""

    def __init__(self, roots: Sequence[GradientEdge], parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self._indices = {id(tensor): index for index, tensor in enumerate(parameters)}
        self.leaves: dict[Node, int] = {}
        """The index of each parameter's node."""
        self.inputs: dict[Node, list[GradientEdge | None]] = {}
        """Each node's inputs, with None for those that do not depend on the parameters."""
        self.order: list[Node] = []
        self.positions: dict[Node, int] = {}
        self.hides_a_part = False
        self.extend(roots)

    def extend(self, roots: Sequence[GradientEdge]) -> None:
        for node in nodes.walk((root.node for root in roots), known=self.inputs):
            inputs = [
                GradientEdge(*edge) if edge[0] in self.inputs else None
                for edge in node.next_functions
            ]
            role = nodes.role(node)
            self.hides_a_part |= role is Role.CHECKPOINT
            if role is Role.LEAF and id(node.variable) in self._indices:
                self.leaves[node] = self._indices[id(node.variable)]
            if node in self.leaves or any(inputs):
                self.inputs[node], self.positions[node] = inputs, len(self.order)
                self.order.append(node)

    @property
    def signature(self) -> int:
        """Equal for graphs that join the same operations and the same parameters in the same way."""
        return hash(
            tuple(
                (type(node), self.leaves.get(node), self.places(self.inputs[node]))
                for node in self.order
            )
        )

    def places(self, edges: Iterable[GradientEdge | None]) -> tuple[tuple[int, int] | None, ...]:
        """Where these edges lie, in terms that hold for any graph of the same signature."""
        return tuple(
            None if edge is None else (self.positions[edge.node], edge.output_nr) for edge in edges
        )

    def live_inputs(self, node: Node) -> list[GradientEdge]:
        return [edge for edge in self.inputs.get(node, ()) if edge is not None]

    def beneath(self, tops: Iterable[Node]) -> Iterator[Node]:
        """These nodes and all that feed them, each once."""
        pending = list(tops := dict.fromkeys(tops))
        seen = set(tops)
        while pending:
            yield (node := pending.pop())
            fresh = dict.fromkeys(
                edge.node for edge in self.live_inputs(node) if edge.node not in seen
            )
            seen.update(fresh)
            pending += fresh

    def parameters_beneath(self, tops: Iterable[Node]) -> list[int]:
        return sorted(self.leaves[node] for node in self.beneath(tops) if node in self.leaves)

    def is_linear(self, node: Node) -> bool:
        role = nodes.role(node)
        if role in nodes.PRODUCTS:
            return len(self.live_inputs(node)) == 1
        if role is Role.DIVIDE:
            return not any(self.inputs[node][1:])
        if role is Role.OVERWRITE:
            return self._has_constant_backward(node)
        return role in nodes.ALWAYS_LINEAR

    def _has_constant_backward(self, node: Node) -> bool:
        edge = GradientEdge(node, 0)
        seed = self.parameters[0].new_ones(nodes.shape(edge), dtype=nodes.dtype(edge))
        with torch.enable_grad():
            slopes = torch.autograd.grad(
                [edge], self.live_inputs(node), [seed], create_graph=True, allow_unused=True
            )
        return not any(slope is not None and slope.requires_grad for slope in slopes)

    def is_shift(self, node: Node) -> bool:
        """Whether the node adds a constant to ± its input, without broadcasting that input."""
        if nodes.role(node) is not Role.ADD or nodes.saved_alpha(node) != 1:
            return False
        inputs = self.live_inputs(node)
        return len(inputs) == 1 and nodes.shape(inputs[0]) == nodes.output_shape(node)

    def viewed_parameter(self, node: Node) -> int | None:
        """The parameter of which the node's output is only a view."""
        while node in self.inputs and nodes.is_view(node):
            node = self.live_inputs(node)[0].node
        return self.leaves.get(node)
