"""The places in a graph where a weight meets the data, and how its gradient factors there.

A *weight* is any tensor that is computed from the parameters alone: a parameter, its transpose,
exp(parameter). A *site* is one use of a weight together with the data. The model case is a linear
layer Y = A·Wᵀ. With G the gradient in Y, the gradient in W is

    GᵀA = Σₖ gₖ ⊗ aₖ,

a sum of outer products of the rows gₖ of G and aₖ of A. Autograd returns only the sum. But if row k
affects just one residual, then gₖ ⊗ aₖ belongs to that residual's row of the Jacobian, and one
backward pass gives all those rows (Goodfellow, "Efficient per-example gradient computations",
2015).

Each class here brings one kind of operation into that form. `gradient_rows` gives the gₖ, and
`inputs` gives the aₖ, or None where they are just 1. These are the *site's rows*, which are not
the rows of the Jacobian.

A site holds the index of its node and not the node, so it also applies to the next call's graph.
"""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from torchsecond.graph import nodes
from torchsecond.graph.dependence import Graph
from torchsecond.graph.nodes import Role


class WeightForm(NamedTuple):
    """How a weight's entries are arranged, in terms of its site's outer products."""

    matrices: int
    """More than 1 for a batched product or a grouped convolution. A row of the site then holds a
    row for each matrix, side by side."""
    inputs_first: bool
    """Whether each matrix has the shape of a ⊗ g, and not of g ⊗ a."""


@dataclass(frozen=True)
class Site:
    """One use of a weight, at the node `graph.order[node_index]`."""

    node_index: int

    is_indexed: ClassVar[bool] = False
    """Whether it is an `Entries` site."""

    def gradient_edge(self, graph: Graph) -> GradientEdge:
        """Where the gradient G is taken."""
        raise NotImplementedError

    def weight(self, graph: Graph) -> GradientEdge:
        raise NotImplementedError

    def gradient_rows(self, graph: Graph, gradients: Tensor) -> Tensor:
        """The gₖ as (passes, rows, width), from gradients of (passes, *shape at gradient_edge)."""
        raise NotImplementedError

    def inputs(self, graph: Graph) -> Tensor | None:
        """The aₖ as (rows, width), or None if the weight's gradient is just the sum of the gₖ."""
        return None

    def weight_form(self, graph: Graph) -> WeightForm:
        return WeightForm(matrices=1, inputs_first=False)


@dataclass(frozen=True)
class Entries(Site):
    """An output of the node, each of whose entries counts as a row of width 1.

    This serves for indexed parameters, as in `table[ids]`, and for a weight that no other class
    fits. The output itself counts as the weight, and `jacobian.indexing` finds the few entries of
    the parameters on which each of its entries depends.
    """

    output_index: int

    is_indexed: ClassVar[bool] = True

    def gradient_edge(self, graph: Graph) -> GradientEdge:
        return GradientEdge(graph.order[self.node_index], self.output_index)

    def weight(self, graph: Graph) -> GradientEdge:
        return self.gradient_edge(graph)

    def gradient_rows(self, graph: Graph, gradients: Tensor) -> Tensor:
        return gradients.reshape(len(gradients), -1, 1)


@dataclass(frozen=True)
class Operand(Site):
    """The weight is an input of the node, and the gradient is taken at the node's output."""

    input_index: int

    def gradient_edge(self, graph: Graph) -> GradientEdge:
        return GradientEdge(graph.order[self.node_index], 0)

    def weight(self, graph: Graph) -> GradientEdge:
        edge = graph.inputs[graph.order[self.node_index]][self.input_index]
        assert edge is not None
        return edge


class Broadcast(Operand):
    """A weight that is broadcast against the data, such as a bias or a scale.

    Each copy of the weight is a row, and gₖ is the gradient in that copy.
    """

    def gradient_rows(self, graph: Graph, gradients: Tensor) -> Tensor:
        """The gradient in each copy of the weight, as (passes, copies, entries of the weight)."""
        node = graph.order[self.node_index]
        role = nodes.role(node)
        weight_shape = nodes.shape(self.weight(graph))
        if role is Role.CONVOLUTION:
            # The gradients are (passes, samples, channels, *space), with a bias for each channel.
            space_ndim = gradients.ndim - 3
            weight_shape = (*weight_shape, *[1] * space_ndim)
        elif role is Role.AFFINE:
            bias_factor = nodes.saved(node, "beta")
            if bias_factor != 1:
                gradients = bias_factor * gradients
        elif role is not Role.EXPAND:
            gradients = self._gradients_in_copies(node, gradients)

        # Move the weight's own dimensions to the end. All the others count its copies.
        own_dims = [dim for dim in range(-len(weight_shape), 0) if weight_shape[dim] > 1]
        moved = gradients.movedim(own_dims, list(range(-len(own_dims), 0)))
        return moved.reshape(len(gradients), -1, math.prod(weight_shape))

    def _gradients_in_copies(self, node: nodes.Node, gradients: Tensor) -> Tensor:
        """Apply an entrywise node's derivative in the weight, without summing over the copies."""
        with torch.no_grad():
            by_pass = [
                nodes.plain(nodes.backward(node, gradient)[self.input_index])
                for gradient in gradients
            ]
        return by_pass[0][None] if len(by_pass) == 1 else torch.stack(by_pass)


class Product(Operand):
    """A weight that is a factor of a matrix product, or of a batch of them.

    In A·W the site's rows are those of A. In W·A they are the columns of A.
    """

    def gradient_rows(self, graph: Graph, gradients: Tensor) -> Tensor:
        product_factor = nodes.saved_alpha(graph.order[self.node_index])
        if product_factor != 1:
            gradients = product_factor * gradients
        return self._as_rows(graph, gradients, gradients.ndim - 1)

    def inputs(self, graph: Graph) -> Tensor:
        data_side = 0 if self._weight_is_second(graph) else 1
        data = nodes.saved_factor(graph.order[self.node_index], data_side).detach().to_dense()
        return self._as_rows(graph, data, data.ndim)

    def weight_form(self, graph: Graph) -> WeightForm:
        shape = nodes.output_shape(graph.order[self.node_index])
        matrices = shape[0] if len(shape) == 3 else 1
        return WeightForm(matrices, inputs_first=self._weight_is_second(graph))

    def _weight_is_second(self, graph: Graph) -> bool:
        return self.input_index == len(graph.inputs[graph.order[self.node_index]]) - 1

    def _as_rows(self, graph: Graph, values: Tensor, ndim: int) -> Tensor:
        """Turn the last `ndim` dimensions (a vector, a matrix or a batch) into (rows, width)."""
        if ndim == 1:
            return values[..., None]
        if not self._weight_is_second(graph):
            values = values.mT
        if ndim == 3:
            # (matrices, rows, width) becomes (rows, matrices × width).
            return values.transpose(-3, -2).flatten(-2)
        return values


class Convolution(Operand):
    """The filter of a convolution, which is a matrix product with the input's patches.

    There is a row for each pixel of each output image: gₖ is the gradient in its channels, and aₖ
    is its patch of the input. In a transposed convolution, input and gradient swap these parts.
    """

    def gradient_rows(self, graph: Graph, gradients: Tensor) -> Tensor:
        is_transposed = self.weight_form(graph).inputs_first
        rows = self._as_rows(graph, gradients.flatten(0, 1), as_patches=is_transposed)
        return rows.unflatten(0, (len(gradients), -1))

    def inputs(self, graph: Graph) -> Tensor:
        is_transposed = self.weight_form(graph).inputs_first
        images = nodes.saved(graph.order[self.node_index], "input").detach()
        return self._as_rows(graph, images, as_patches=not is_transposed)

    def weight_form(self, graph: Graph) -> WeightForm:
        node = graph.order[self.node_index]
        # A filter is (outputs, inputs, *size), but (inputs, outputs, *size) if it is transposed.
        return WeightForm(
            matrices=nodes.saved(node, "groups"), inputs_first=nodes.saved(node, "transposed")
        )

    def _as_rows(self, graph: Graph, images: Tensor, as_patches: bool) -> Tensor:
        """Turn (samples, channels, *space) into a row for each pixel, or for each patch."""
        last_space_dim = images.ndim - 1
        if as_patches:
            images = self._patches(graph, images)
        channels_after_space = images.movedim(1, last_space_dim)
        return channels_after_space.flatten(last_space_dim).flatten(0, -2)

    def _patches(self, graph: Graph, images: Tensor) -> Tensor:
        """What the filter sees at each place, as (samples, channels, *places, *filter size)."""
        node = graph.order[self.node_index]
        # `pad` takes an amount for both ends of each dimension, from the last dimension backwards.
        padding = []
        for amount in reversed(nodes.saved(node, "padding")):
            padding += [amount, amount]
        patches = torch.nn.functional.pad(images, padding)

        filter_size = nodes.shape(self.weight(graph))[2:]
        geometry = zip(filter_size, nodes.saved(node, "stride"), nodes.saved(node, "dilation"))
        for dim, (size, stride, dilation) in enumerate(geometry, start=2):
            extent = dilation * (size - 1) + 1
            patches = patches.unfold(dim, extent, stride)[..., ::dilation]
        return patches
