"""Finds the sites of a graph.

A *weight* is a tensor that is computed from the parameters alone, and a *site* is an operation at
which a weight meets the data; see `graph.sites`. The search goes up from the parameters, which are
the first weights. At each node that takes a weight:

1. If a class of site fits that use (a product, a convolution, a broadcast, an index), it is a site.
2. If none fits and all the node's live inputs are weights, its output is a weight too.
3. Otherwise the weight's entries are taken one by one, as an `Entries` site.

The graph does not say which constants are data, so a product inside a weight's formula looks like
a site too. But its rows then affect too many residuals to be told apart. `jacobian.layout_search`
finds that out, rejects the site and searches again, which moves the search one level up.

A node's *live* inputs are those that depend on the parameters. *Up* is towards the loss.
"""

import math
from collections.abc import Container, Iterable
from typing import NamedTuple

import torch
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.sites import Broadcast, Convolution, Entries, Operand, Product, Site

# The order of a convolution's inputs. The third is its bias.
_IMAGE_INPUT = 0
_FILTER_INPUT = 1


class SiteSearch(NamedTuple):
    """The result of `find_sites`."""

    sites: list[Site]
    weights_without_site: dict[Node, str]
    """The weights with a use that no site serves, each with the operation to name in a warning."""


def find_sites(
    graph: Graph,
    outputs: list[GradientEdge],
    rejected: set[Site],
    skipped_parameters: Container[int],
) -> SiteSearch:
    """The lowest site on each path from a parameter to the outputs.

    Args:
        outputs: the model's outputs, at which the search ends.
        rejected: sites that must not be used.
        skipped_parameters: the indices of parameters that need no sites.
    """
    search = SiteSearch([], {})
    beneath_outputs = set(graph.beneath(edge.node for edge in outputs))
    weights = {node for node, index in graph.leaves.items() if index not in skipped_parameters}

    def add_entries_site(weight: GradientEdge, consumer: Node) -> None:
        """Step 3. If that site cannot be used either, record the weight as having none."""
        site = Entries(graph.node_indices[weight.node], weight.output_nr)
        if site in rejected or nodes.dtype(weight).is_complex:
            culprit = unknown_operation(graph, [weight.node]) or nodes.operation(consumer)
            search.weights_without_site[weight.node] = culprit
        elif site not in search.sites:
            search.sites.append(site)

    for node_index, node in enumerate(graph.order):
        weight_inputs = {
            input_index: edge
            for input_index, edge in enumerate(graph.inputs[node])
            if edge is not None and edge.node in weights
        }
        if node not in beneath_outputs or not weight_inputs:
            continue
        unserved = []
        for input_index, edge in weight_inputs.items():
            site = _site_for_input(graph, node_index, input_index, edge)
            if site is None or site in rejected:
                unserved.append(edge)
            else:
                search.sites.append(site)
        if len(unserved) == len(graph.live_inputs(node)):
            # Step 2: every live input is a weight, and none of them has a site here.
            weights.add(node)
        else:
            for edge in unserved:
                add_entries_site(edge, node)
    # An output that is itself a weight has met no site on its way.
    for edge in outputs:
        if edge.node in weights:
            add_entries_site(edge, edge.node)

    double_counted = _double_counted_sites(graph, search.sites, weights)
    if double_counted:
        return find_sites(graph, outputs, rejected | double_counted, skipped_parameters)
    return search


def _site_for_input(
    graph: Graph, node_index: int, input_index: int, weight: GradientEdge
) -> Site | None:
    """The site for a weight that is this input of this node, if some class of site fits."""
    node = graph.order[node_index]
    role = nodes.role(node)
    output = GradientEdge(node, 0)
    if nodes.dtype(output).is_complex or nodes.dtype(weight).is_complex:
        return None
    if role is Role.GATHER:
        return Entries(node_index, 0)
    if role is Role.CONVOLUTION:
        if input_index == _IMAGE_INPUT:
            return None
        if input_index == _FILTER_INPUT:
            return Convolution(node_index, input_index)
        return Broadcast(node_index, input_index)

    # The factors of a product are its last two inputs. A bias comes before them.
    last_input = len(graph.inputs[node]) - 1
    if role in (Role.MATMUL, Role.AFFINE) and input_index >= last_input - 1:
        # In W·v with a vector v, the site would have a single row.
        is_matrix_before_vector = len(nodes.shape(output)) <= 1 and input_index != last_input
        return None if is_matrix_before_vector else Product(node_index, input_index)

    if role not in nodes.ENTRYWISE and role not in (Role.EXPAND, Role.AFFINE):
        return None
    is_broadcast = nodes.size(weight) < nodes.size(output)
    # In a batch of one sample, a bias has the size of the output that it is added to.
    may_be_bias = len(graph.live_inputs(node)) > 1 and math.prod(nodes.shape(output)[:-1]) == 1
    return Broadcast(node_index, input_index) if is_broadcast or may_be_bias else None


def _double_counted_sites(graph: Graph, sites: list[Site], weights: set[Node]) -> set[Site]:
    """The `Entries` sites at a weight that also feeds another site.

    The gradient at such a weight includes the other site's share, which would then count twice.
    """
    at_weights = [
        site for site in sites if site.is_indexed and graph.order[site.node_index] in weights
    ]
    if not at_weights:
        return set()
    feeding_edges = []
    for site in sites:
        if isinstance(site, Operand):
            feeding_edges.append(site.weight(graph))
        else:
            feeding_edges += graph.live_inputs(graph.order[site.node_index])
    feeding_nodes = set(graph.beneath(edge.node for edge in feeding_edges))
    return {site for site in at_weights if graph.order[site.node_index] in feeding_nodes}


def unknown_operation(graph: Graph, tops: Iterable[Node]) -> str | None:
    """The name of an operation at or beneath these nodes that has no known role, if any."""
    for node in graph.beneath(tops):
        if nodes.role(node) is Role.OTHER:
            return nodes.operation(node)
    return None


def weight_behind_views(
    graph: Graph, edge: GradientEdge, is_matrix: bool
) -> tuple[GradientEdge, bool]:
    """Follow a weight down through reshapes and, if it is a single matrix, through transposes.

    `nn.Linear` multiplies by `weight.T`, for example, and this finds `weight` itself.

    Returns:
        The lowest such edge, and whether the given weight is its transpose.
    """
    is_transposed = False
    matrix_shape = _squeezed_shape(edge)
    while nodes.role(edge.node) in (Role.RESHAPE, Role.TRANSPOSE):
        if _reorders_entries(edge):
            if not is_matrix or _squeezed_shape(edge) != matrix_shape:
                break
            is_transposed = not is_transposed
            matrix_shape = matrix_shape[::-1]
        edge = graph.live_inputs(edge.node)[0]
    return edge, is_transposed


def _squeezed_shape(edge: GradientEdge) -> list[int]:
    return [size for size in nodes.shape(edge) if size > 1]


def _reorders_entries(edge: GradientEdge) -> bool:
    """Whether the edge's node is a transpose that moves more than dimensions of size one."""
    if nodes.role(edge.node) is not Role.TRANSPOSE:
        return False
    # The node's backward undoes the transpose. On a meta tensor that gives strides without data.
    (transposed,) = nodes.backward(edge.node, torch.empty(nodes.shape(edge), device="meta"))
    return not transposed.is_contiguous()
