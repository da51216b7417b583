"""Tells the parameters of a neural net from the coefficients of a formula.

A net's parameters all have about one scale, whereas each coefficient has its own unit. So
Levenberg-Marquardt damps the two kinds differently.
"""

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node, Role

_LAYER_ROLES = (Role.MATMUL, Role.AFFINE, Role.CONVOLUTION)


def parameters_in_nets(graph: Graph) -> set[int]:
    """The indices of the parameters in or beneath a layer whose input comes from other parameters.

    Such a layer marks a net: a lone layer on the data is just a linear model. The set is empty
    unless at least one of these parameters has two or more dimensions.
    """
    layers = [node for node in graph.order if _is_stacked_layer(graph, node)]
    # A layer's bias may be added by a node of its own, after the product.
    bias_additions = [
        node
        for node in graph.order
        if nodes.role(node) is Role.ADD
        and any(edge.node in layers for edge in graph.live_inputs(node))
    ]
    parameters = graph.parameters_beneath([*layers, *bias_additions])
    if any(graph.parameters[index].ndim > 1 for index in parameters):
        return set(parameters)
    return set()


def parameters_in_tables(graph: Graph) -> set[int]:
    """The indices of the parameters whose entries are looked up by index, as an embedding's are."""
    lookups = [node for node in graph.order if nodes.role(node) is Role.GATHER]
    tables = [graph.viewed_parameter(graph.live_inputs(node)[0].node) for node in lookups]
    return {index for index in tables if index is not None}


def _is_stacked_layer(graph: Graph, node: Node) -> bool:
    """Whether the node is a layer's product, of two factors that both depend on the parameters."""
    role = nodes.role(node)
    if role not in _LAYER_ROLES and role is not Role.MULTIPLY:
        return False
    # A convolution takes its bias last, and `addmm` takes it first.
    inputs = graph.inputs[node]
    factors = inputs[:2] if role is Role.CONVOLUTION else inputs[-2:]
    live_factors = [edge for edge in factors if edge is not None]
    if len(live_factors) < 2:
        return False
    if role in _LAYER_ROLES:
        return True

    # An entrywise product counts if it is between a matrix of parameters and a computed value.
    viewed = [graph.viewed_parameter(edge.node) for edge in live_factors]
    has_matrix = any(index is not None and graph.parameters[index].ndim > 1 for index in viewed)
    has_computed_value = None in viewed
    return has_matrix and has_computed_value
