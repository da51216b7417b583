"""The part of an autograd graph that depends on the parameters."""

from collections.abc import Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.nodes import Node, Role

EdgeAddress = tuple[int, int]
"""An edge as (index of its node in `Graph.order`, index of the node's output)."""


class Graph:
    """The nodes that lie between some roots and the parameters, numbered from the parameters up.

    Each call of a closure builds new nodes, but the same code gives them the same numbers. So
    whatever is recorded by number for one call's graph also applies to the next call's.

    Attributes:
        order: the nodes, each after its inputs.
        node_indices: each node's index in `order`.
        inputs: each node's input edges, with None for one that does not depend on the parameters.
            The others are called *live*.
        leaves: for each parameter's node, the index of that parameter.
        has_reentrant_checkpoint: whether such a checkpoint hides a part of the graph.
    """

    def __init__(self, roots: Sequence[GradientEdge], parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self._parameter_indices = {id(tensor): index for index, tensor in enumerate(parameters)}
        self.order: list[Node] = []
        self.node_indices: dict[Node, int] = {}
        self.inputs: dict[Node, list[GradientEdge | None]] = {}
        self.leaves: dict[Node, int] = {}
        self.has_reentrant_checkpoint = False
        self.extend(roots)

    def extend(self, roots: Sequence[GradientEdge]) -> None:
        """Add the nodes beneath more roots. Those that are here already keep their numbers."""
        for node in nodes.walk((root.node for root in roots), known=self.inputs):
            inputs = [
                GradientEdge(child, output_index) if child in self.inputs else None
                for child, output_index in node.next_functions
            ]
            role = nodes.role(node)
            if role is Role.CHECKPOINT:
                self.has_reentrant_checkpoint = True
            if role is Role.LEAF and id(node.variable) in self._parameter_indices:
                self.leaves[node] = self._parameter_indices[id(node.variable)]
            if node in self.leaves or any(inputs):
                self.inputs[node] = inputs
                self.node_indices[node] = len(self.order)
                self.order.append(node)

    @property
    def signature(self) -> int:
        """A hash that is equal for graphs with the same operations, wiring and parameters."""
        descriptions = [
            (type(node), self.leaves.get(node), self.addresses(self.inputs[node]))
            for node in self.order
        ]
        return hash(tuple(descriptions))

    def addresses(self, edges: Iterable[GradientEdge | None]) -> tuple[EdgeAddress | None, ...]:
        """Where these edges lie, in terms that hold for any graph with the same signature."""
        return tuple(
            None if edge is None else (self.node_indices[edge.node], edge.output_nr)
            for edge in edges
        )

    def live_inputs(self, node: Node) -> list[GradientEdge]:
        """The node's inputs that depend on the parameters."""
        return [edge for edge in self.inputs.get(node, ()) if edge is not None]

    def beneath(self, tops: Iterable[Node]) -> Iterator[Node]:
        """These nodes and all from which they are computed, each once."""
        pending = list(dict.fromkeys(tops))
        seen = set(pending)
        while pending:
            node = pending.pop()
            yield node
            for edge in self.live_inputs(node):
                if edge.node not in seen:
                    seen.add(edge.node)
                    pending.append(edge.node)

    def parameters_beneath(self, tops: Iterable[Node]) -> list[int]:
        """The indices of the parameters on which these nodes depend, in ascending order."""
        return sorted(self.leaves[node] for node in self.beneath(tops) if node in self.leaves)

    def viewed_parameter(self, node: Node) -> int | None:
        """The index of the parameter of which the node's output is just a view, if there is one."""
        while node in self.inputs and nodes.is_view(node):
            node = self.live_inputs(node)[0].node
        return self.leaves.get(node)

    def is_shift(self, node: Node) -> bool:
        """Whether the node adds a constant to ± its input, without broadcasting that input."""
        if nodes.role(node) is not Role.ADD or nodes.saved_alpha(node) != 1:
            return False
        inputs = self.live_inputs(node)
        return len(inputs) == 1 and nodes.shape(inputs[0]) == nodes.output_shape(node)

    def is_linear(self, node: Node) -> bool:
        """Whether the node is linear in its live inputs, up to a constant."""
        role = nodes.role(node)
        if role in nodes.PRODUCTS:
            return len(self.live_inputs(node)) == 1
        if role is Role.DIVIDE:
            divisor_is_live = any(self.inputs[node][1:])
            return not divisor_is_live
        if role is Role.OVERWRITE:
            return self._has_constant_derivative(node)
        return role in nodes.ALWAYS_LINEAR

    def _has_constant_derivative(self, node: Node) -> bool:
        """Ask autograd, for a node whose class does not tell which operation it holds."""
        output = GradientEdge(node, 0)
        seed = self.parameters[0].new_ones(nodes.shape(output), dtype=nodes.dtype(output))
        with torch.enable_grad():
            gradients = torch.autograd.grad(
                [output], self.live_inputs(node), [seed], create_graph=True, allow_unused=True
            )
        return not any(gradient is not None and gradient.requires_grad for gradient in gradients)
