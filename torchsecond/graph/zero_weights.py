"""Finds the parts of a loss that a constant factor of zero switches off.

In `mse + 0 * w.abs().sum()`, the second part has no Gauss-Newton matrix, but must not be refused.

A node's *weight* here is the magnitude of the factor with which its output enters the loss. The
weights are sent down through the linear nodes at the top of the graph, whose backward passes do
not depend on the parameters. So a weight of zero is zero at every point, unlike a gradient.
"""

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node, Role
from torchsecond.objective.readings import Assumptions

# The operations that can multiply their input by a constant.
_WEIGHING_ROLES = frozenset({Role.MULTIPLY, Role.DIVIDE, Role.INNER_PRODUCT})
# The operations through which weights are sent. `nodes.backward` of these only scales and copies
# entries. In one that adds entries, such as a matrix product, opposite signs could cancel to zero.
_PASSING_ROLES = _WEIGHING_ROLES | nodes.VIEWS | {Role.ADD, Role.SUM, Role.JOIN}


def nodes_without_weight(
    graph: Graph, roots: list[GradientEdge], assumptions: Assumptions
) -> set[Node]:
    """The nodes that the loss's sums reach only with weights of zero."""
    top = _top_of_graph(graph, roots)
    if not any(map(_may_multiply_by_zero, top)):
        return set()

    weights = {root.node: _ones_at(graph, root) for root in roots}
    for node in top:
        for edge, weight in _weights_of_inputs(graph, node, weights.get(node)):
            # Weights are kept by node, so one with several outputs gets none, and counts as used.
            if nodes.output_count(edge.node) == 1:
                weights[edge.node] = weight + weights.get(edge.node, 0)
    device = graph.parameters[0].device
    has_weight = torch.stack([weight.any().to(device) for weight in weights.values()])
    if assumptions.holds(has_weight.all()):
        return set()
    return {node for node, is_weighted in zip(weights, has_weight.tolist()) if not is_weighted}


def _top_of_graph(graph: Graph, roots: list[GradientEdge]) -> list[Node]:
    """The linear nodes and functions of one number above all other nodes, from the loss down."""
    reached = {root.node for root in roots}
    top = []
    for node in reversed(graph.order):
        if not reached:
            break
        if node in reached:
            reached.remove(node)
            is_scalar_function = (
                nodes.role(node) in nodes.ENTRYWISE and nodes.size(GradientEdge(node, 0)) == 1
            )
            if is_scalar_function or graph.is_linear(node):
                top.append(node)
                reached.update(edge.node for edge in graph.live_inputs(node))
    return top


def _weights_of_inputs(
    graph: Graph, node: Node, weight: Tensor | None
) -> list[tuple[GradientEdge, Tensor]]:
    """Each live input with its weight, given the weight of the node's output.

    If that is not known, or cannot be passed on, the inputs get weights of one.
    """
    if weight is None or nodes.role(node) not in _PASSING_ROLES or not graph.is_linear(node):
        return [(edge, _ones_at(graph, edge)) for edge in graph.live_inputs(node)]
    with torch.no_grad():
        passed = nodes.backward(node, weight)
    return [
        (edge, nodes.plain(part).abs().sum_to_size(nodes.shape(edge)).to(nodes.dtype(edge)))
        for edge, part in zip(graph.inputs[node], passed)
        if edge is not None
    ]


def _may_multiply_by_zero(node: Node) -> bool:
    role = nodes.role(node)
    return role in _WEIGHING_ROLES or (role is Role.ADD and nodes.saved_alpha(node) == 0)


def _ones_at(graph: Graph, edge: GradientEdge) -> Tensor:
    one = torch.ones((), dtype=nodes.dtype(edge), device=graph.parameters[0].device)
    return one.expand(nodes.shape(edge))
