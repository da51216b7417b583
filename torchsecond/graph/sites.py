"""The places where a *weight*, any function of the parameters alone, meets the data.

At each, the weight's gradient is a sum over the site's rows, which separate residuals may own. A site
holds positions and no nodes, so that it also fits the graph of the next call.
"""

import math
from collections.abc import Container, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Node, Role
from torchsecond.graph.terms import listed


@dataclass(frozen=True)
class Site:
    """By default, an output whose every entry is a row, as where parameters are indexed."""

    position: int
    slot: int

    def edge(self, graph: Graph) -> GradientEdge:
        """Where the gradient is taken."""
        return GradientEdge(graph.order[self.position], self.slot)

    def weight(self, graph: Graph) -> GradientEdge:
        return self.edge(graph)

    def rows(self, graph: Graph, gradients: Tensor) -> Tensor:
        """A batch of gradients at the edge, as (batch, rows, width)."""
        return gradients.reshape(len(gradients), -1, 1)

    def inputs(self, graph: Graph) -> Tensor | None:
        """The other factor of each row's outer product, as (rows, width), if there is one."""
        return None

    def layout(self, graph: Graph) -> tuple[int, bool]:
        """The weight as that many matrices, and whether each is laid out as (inputs, outputs)."""
        return 1, False


class Operand(Site):
    """The weight is input number `slot` of the node."""

    def edge(self, graph: Graph) -> GradientEdge:
        return GradientEdge(graph.order[self.position], 0)

    def weight(self, graph: Graph) -> GradientEdge:
        edge = graph.inputs[graph.order[self.position]][self.slot]
        assert edge is not None
        return edge


class Broadcast(Operand):
    """A bias, scale or slope. Called directly, a node gives the gradient before it is summed to their shape."""

    def rows(self, graph: Graph, gradients: Tensor) -> Tensor:
        node, shape = graph.order[self.position], nodes.shape(self.weight(graph))
        role = nodes.role(node)
        if role is Role.CONVOLUTION:
            shape = (*shape, *[1] * (gradients.ndim - 3))
        elif role is Role.AFFINE:
            gradients = gradients if (beta := nodes.saved(node, "beta")) == 1 else beta * gradients
        elif role is not Role.EXPAND:
            with torch.no_grad():
                parts = [nodes.plain(listed(node(gradient))[self.slot]) for gradient in gradients]
            gradients = parts[0][None] if len(parts) == 1 else torch.stack(parts)
        kept = [dim for dim in range(-len(shape), 0) if shape[dim] > 1]
        return gradients.movedim(kept, list(range(-len(kept), 0))).reshape(
            len(gradients), -1, math.prod(shape)
        )


class Product(Operand):
    """A matrix product, or a batch of them."""

    def _is_second(self, graph: Graph) -> bool:
        return self.slot == len(graph.inputs[graph.order[self.position]]) - 1

    def _by_row(self, graph: Graph, values: Tensor, ndim: int) -> Tensor:
        """The last `ndim` dimensions as (rows, width), with the matrices of a batch side by side."""
        values = values[..., None] if ndim == 1 else values if self._is_second(graph) else values.mT
        return values.transpose(-3, -2).flatten(-2) if ndim == 3 else values

    def rows(self, graph: Graph, gradients: Tensor) -> Tensor:
        alpha = nodes.saved_alpha(graph.order[self.position])
        return self._by_row(
            graph, gradients if alpha == 1 else alpha * gradients, gradients.ndim - 1
        )

    def inputs(self, graph: Graph) -> Tensor:
        other = (
            nodes.saved_factor(graph.order[self.position], not self._is_second(graph))
            .detach()
            .to_dense()
        )
        return self._by_row(graph, other, other.ndim)

    def layout(self, graph: Graph) -> tuple[int, bool]:
        shape = nodes.output_shape(graph.order[self.position])
        return shape[0] if len(shape) == 3 else 1, self._is_second(graph)


class Convolution(Operand):
    """A product with patches: of the input, or for a transposed convolution, of the gradient."""

    def rows(self, graph: Graph, gradients: Tensor) -> Tensor:
        rows = self._by_row(graph, gradients.flatten(0, 1), as_patches=self.layout(graph)[1])
        return rows.unflatten(0, (len(gradients), -1))

    def inputs(self, graph: Graph) -> Tensor:
        images = nodes.saved(graph.order[self.position], "input").detach()
        return self._by_row(graph, images, as_patches=not self.layout(graph)[1])

    def layout(self, graph: Graph) -> tuple[int, bool]:
        node = graph.order[self.position]
        return nodes.saved(node, "groups"), nodes.saved(node, "transposed")

    def _by_row(self, graph: Graph, images: Tensor, as_patches: bool) -> Tensor:
        node, last = graph.order[self.position], images.ndim - 1
        if as_patches:
            images = torch.nn.functional.pad(
                images, [p for p in reversed(nodes.saved(node, "padding")) for _ in "lr"]
            )
            kernel = nodes.shape(self.weight(graph))[2:]
            spacing = zip(kernel, nodes.saved(node, "stride"), nodes.saved(node, "dilation"))
            for dim, (size, stride, dilation) in enumerate(spacing, 2):
                images = images.unfold(dim, dilation * (size - 1) + 1, stride)[..., ::dilation]
        return images.movedim(1, last).flatten(last).flatten(0, -2)


class Sites(NamedTuple):
    found: list[Site]
    unruled: dict[Node, str]
    """The weights that meet the data by no rule, each with the operation to blame."""


def find_sites(
    graph: Graph, outputs: list[GradientEdge], passed_over: set[Site], given_up: Container[int]
) -> Sites:
    """The lowest site on each way from a parameter to the outputs. Parameters that are given up count as data."""
    sites = Sites([], {})
    wanted = set(graph.beneath(edge.node for edge in outputs))
    weights = {node for node, index in graph.leaves.items() if index not in given_up}

    def add_entries(edge: GradientEdge, consumer: Node) -> None:
        site = Site(graph.positions[edge.node], edge.output_nr)
        if site in passed_over or nodes.dtype(edge).is_complex:
            sites.unruled[edge.node] = strange_operation(graph, [edge.node]) or nodes.operation(
                consumer
            )
        elif site not in sites.found:
            sites.found.append(site)

    for position, node in enumerate(graph.order):
        inputs = {slot: edge for slot, edge in enumerate(graph.inputs[node]) if edge is not None}
        if node not in wanted or not (
            slots := [slot for slot, edge in inputs.items() if edge.node in weights]
        ):
            continue
        ruled = {
            slot: site
            for slot in slots
            if (site := _rule(graph, position, slot)) and site not in passed_over
        }
        sites.found.extend(ruled.values())
        if not ruled and len(slots) == len(inputs):
            weights.add(node)
        else:
            for slot in sorted({*slots} - {*ruled}):
                add_entries(inputs[slot], node)
    for edge in outputs:
        if edge.node in weights:
            add_entries(edge, edge.node)
    # The gradient at a weight that also feeds another site holds that site's share too.
    in_weights = [
        site for site in sites.found if type(site) is Site and site.edge(graph).node in weights
    ]
    if in_weights:
        below = [edge.node for site in sites.found for edge in _feeding(graph, site)]
        fed = {site.position for site in in_weights} & {
            graph.positions[node] for node in graph.beneath(below)
        }
        if doubled := {site for site in in_weights if site.position in fed}:
            return find_sites(graph, outputs, passed_over | doubled, given_up)
    return sites


def strange_operation(graph: Graph, tops: Iterable[Node]) -> str | None:
    """The name of an operation at or beneath these nodes that has no known role."""
    return next(
        (nodes.operation(node) for node in graph.beneath(tops) if nodes.role(node) is Role.OTHER),
        None,
    )


def _feeding(graph: Graph, site: Site) -> list[GradientEdge]:
    return graph.live_inputs(site.edge(graph).node) if type(site) is Site else [site.weight(graph)]


def _rule(graph: Graph, position: int, slot: int) -> Site | None:
    node = graph.order[position]
    role, inputs, output = nodes.role(node), graph.inputs[node], GradientEdge(node, 0)
    weight = inputs[slot]
    if weight is None or nodes.dtype(output).is_complex or nodes.dtype(weight).is_complex:
        return None
    if role is Role.GATHER:
        return Site(position, 0)
    if role is Role.CONVOLUTION:
        return (None, Convolution(position, slot), Broadcast(position, slot))[slot]
    if role in (Role.MATMUL, Role.AFFINE) and slot >= len(inputs) - 2:
        return (
            Product(position, slot)
            if len(nodes.shape(output)) > 1 or slot == len(inputs) - 1
            else None
        )
    spreads = role in nodes.ENTRYWISE or role in (Role.EXPAND, Role.AFFINE)
    # Beside another live input, it may be the bias of a batch of one.
    is_shared = nodes.size(weight) < nodes.size(output) or (
        len(graph.live_inputs(node)) > 1 and math.prod(nodes.shape(output)[:-1]) == 1
    )
    return Broadcast(position, slot) if spreads and is_shared else None


def weight_behind(graph: Graph, edge: GradientEdge, is_matrix: bool) -> tuple[GradientEdge, bool]:
    """The edge that this one only reshapes or, as a matrix, transposes; and whether it transposes it."""
    transposed, matrix = False, [size for size in nodes.shape(edge) if size > 1]
    while (role := nodes.role(edge.node)) in (Role.RESHAPE, Role.TRANSPOSE):
        node: Node = edge.node
        if (
            role is Role.TRANSPOSE
            and not node(torch.empty(nodes.shape(edge), device="meta")).is_contiguous()
        ):
            if not is_matrix or [size for size in nodes.shape(edge) if size > 1] != matrix:
                break
            transposed, matrix = not transposed, matrix[::-1]
        edge = graph.live_inputs(node)[0]
    return edge, transposed
