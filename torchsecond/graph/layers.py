"""Tells the weights of a net, which share one unit, from coefficients that each have their own."""

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Role

_LAYERS = (Role.MATMUL, Role.AFFINE, Role.CONVOLUTION)


def parameters_in_nets(graph: Graph) -> set[int]:
    """Those at or below a hidden layer: a weight that multiplies what other parameters have computed."""
    layers = []
    for node in graph.order:
        role, inputs = nodes.role(node), graph.inputs[node]
        factors = inputs[:2] if role is Role.CONVOLUTION else inputs[-2:]
        if (role in _LAYERS or role is Role.MULTIPLY) and len(factors) == 2 and all(factors):
            viewed = [graph.viewed_parameter(edge.node) for edge in factors if edge is not None]
            is_matrix = any(
                index is not None and graph.parameters[index].ndim > 1 for index in viewed
            )
            if role in _LAYERS or (is_matrix and None in viewed):
                layers.append(node)
    # A bias may be added after the product.
    above = [
        n
        for n in graph.order
        if nodes.role(n) is Role.ADD and any(e.node in layers for e in graph.live_inputs(n))
    ]
    found = graph.parameters_beneath([*layers, *above])
    return set(found) if any(graph.parameters[index].ndim > 1 for index in found) else set()
