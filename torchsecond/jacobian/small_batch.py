"""J's products and kernel for a small batch in a plain net, in few operations on a CPU.

`stored.py` and `kernel.py` serve any J. They work one parameter tensor at a time, on factors of
four dimensions. On a few hundred rows, calling those operations takes longer than their arithmetic.

In a plain net each row of J passes once through each layer. A layer's factors are then matrices: G
on the left, and on the right A, which holds the inputs of all its parameter tensors side by side.
A bias's input is a column of ones. With V a change in those tensors, laid side by side too, the
layer gives

    to Jv:  the sums along the rows of G ∘ (AVᵀ),
    to Jᵀu: Gᵀ·diag(u)·A,
    to JJᵀ: (GGᵀ) ∘ (AAᵀ).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.jacobian.factors import Factors

# With more rows, the general code is as fast, as it leaves out much of the kernel's lower triangle.
MAX_ROWS = 320


class Layer(NamedTuple):
    """Parameter tensors that share their left factor, as a matrix and its bias do."""

    left: Tensor
    """G, (rows, neurons)."""
    right: Tensor
    """A, (rows, sum of the widths)."""
    spans: list[slice]
    """Each tensor's columns of J."""
    widths: list[int]
    """Each tensor's number of columns in A."""

    @classmethod
    def of(cls, factors: list[Factors], spans: list[slice]) -> "Layer":
        """From each tensor's factors, which have one output and one position."""
        rights = [each.right for each in factors]
        left = factors[0].left.flatten(1)
        right = torch.cat(rights, -1).flatten(1)
        return cls(left, right, spans, [each.shape[-1] for each in rights])

    def parts(self, vector: Tensor) -> list[Tensor]:
        """Views of a vector with an entry for each parameter: (neurons, width) for each tensor."""
        return [vector[span].view(-1, width) for span, width in zip(self.spans, self.widths)]


def times(layers: list[Layer], vector: Tensor) -> Tensor:
    """Jv, (rows,)."""
    product = vector.new_zeros(len(layers[0].left))
    for layer in layers:
        change = torch.cat(layer.parts(vector), 1)
        product += torch.linalg.vecdot(layer.left, layer.right @ change.mT)
    return product


def transposed(layers: list[Layer], rows: Tensor, size: int) -> Tensor:
    """Jᵀu, (size,), for u = `rows`."""
    product = rows.new_zeros(size)
    column = rows[:, None]
    for layer in layers:
        side_by_side = (layer.left * column).mT @ layer.right
        for part, values in zip(layer.parts(product), side_by_side.split(layer.widths, 1)):
            part.copy_(values)
    return product


def kernel(layers: list[Layer], weights_by_neuron: Tensor | None = None) -> Tensor:
    """J·diag(weights)·Jᵀ, (rows, rows).

    Args:
        weights_by_neuron: one for each parameter, and constant by neuron; see `neurons.py`. None
            stands for ones.
    """
    size = len(layers[0].left)
    total = layers[0].left.new_zeros(size, size)
    for layer in layers:
        weighted_left = layer.left
        if weights_by_neuron is not None:
            first_of_each_neuron = weights_by_neuron[layer.spans[0]][:: layer.widths[0]]
            weighted_left = layer.left * first_of_each_neuron
        total.addcmul_(weighted_left @ layer.left.mT, layer.right @ layer.right.mT)
    return total
