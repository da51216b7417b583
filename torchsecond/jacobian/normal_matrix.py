"""JᵀJ, the smaller system when there are more rows than parameters."""

from collections.abc import Iterator
from functools import lru_cache

import torch
from torch import Tensor

from torchsecond.jacobian.factors import Factors
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.blocks import block_entries
from torchsecond.linalg.least_squares import padded_size, upper_gram

# Forming a product of two entries costs as much as this many operations within a matrix product.
_PAIR_COST = 60
_PAIR_ENTRIES = 2**19
_LEAST_SAMPLES = 256


def upper_normal_matrix(jacobian: StoredJacobian, like: Tensor) -> Tensor:
    """The upper triangle of JᵀJ."""
    layers = list(_paired_layers(jacobian))
    spans = [
        slice(jacobian.spans[layer[0]].start, jacobian.spans[layer[-1]].stop) for layer in layers
    ]
    matrix = upper_gram(jacobian.blocks(), len(like), like, omit=spans)
    for layer, span in zip(layers, spans):
        for uses in zip(*(jacobian.uses(index).values() for index in layer)):
            _add_own_block(matrix[span, span], *uses)
    return matrix


def _paired_layers(jacobian: StoredJacobian) -> Iterator[list[int]]:
    """The weights whose own block is worth building from pairs, each with its bias if that comes next."""
    layer: list[int] = []
    for index in jacobian.layered:
        if index not in layer and all(map(_pairs_are_cheaper, jacobian.uses(index).values())):
            same_layer = jacobian.layer_identity(index) == jacobian.layer_identity(index + 1)
            biased = same_layer and all(
                use.right.shape[-1] == 1 for use in jacobian.uses(index + 1).values()
            )
            yield (layer := [index, index + 1] if biased else [index])


def _pairs_are_cheaper(factors: Factors) -> bool:
    (samples, outputs, positions, left), (_, other_outputs, _, right) = (
        factors.left.shape,
        factors.right.shape,
    )
    separable = positions == 1 and min(outputs, other_outputs) == 1 and samples >= _LEAST_SAMPLES
    return (
        separable
        and _PAIR_COST * (left**2 + right**2) < outputs * other_outputs * (left * right) ** 2
    )


def _add_own_block(block: Tensor, factors: Factors, bias: Factors | None = None) -> None:
    """Add a layer's block with itself, Σ GGᵀ ⊗ AAᵀ over the samples. A bias is one more column of A.

    Both matrices in that product are symmetric, so only a quarter of its entries differ. And the outputs
    are summed within GGᵀ, before the costly part.
    """
    left, right = (
        _Pairs(factors.left),
        _Pairs(factors.right, *([] if bias is None else [bias.right])),
    )
    tiled = padded_size(right.count, block)
    distinct = block.new_zeros(left.count, tiled)
    height = max(
        block_entries(_PAIR_ENTRIES, block) // max(left.count, right.count), _LEAST_SAMPLES
    )
    for start in range(0, len(factors.left), height):
        samples = slice(start, start + height)
        distinct.addmm_(left.products(samples, left.count), right.products(samples, tiled).mT)
    units, inputs = shape = factors.left.shape[-1], factors.right.shape[-1]
    size = units * inputs
    by_input = distinct.gather(1, right.places[:inputs, :inputs].flatten().expand(left.count, -1))
    full = by_input.index_select(0, left.places.flatten()).view(units, units, inputs, inputs)
    block[:size, :size].unflatten(1, shape).unflatten(0, shape).add_(full.transpose(1, 2))
    if bias is not None:
        by_bias = distinct[:, right.places[-1]][left.places]
        block[:size, size:].unflatten(0, shape).add_(by_bias[..., :-1].mT)
        block[size:, size:].add_(by_bias[..., -1])


@lru_cache(maxsize=32)
def _places(width: int, device: torch.device) -> Tensor:
    """Where the product of any two columns is among those that `_Pairs` gives."""
    index = torch.arange(width, device=device)
    numbers = (index - index[:, None]) % width * width + index[:, None]
    return torch.minimum(numbers, numbers.mT)


class _Pairs:
    """The distinct products of two columns of factors, side by side, that have one position.

    Each column is paired with those up to half way round from it, which takes no gathering.
    """

    def __init__(self, *factors: Tensor) -> None:
        self._width = width = sum(factor.shape[-1] for factor in factors)
        self._parts = [
            factor[:, :, 0].permute(1, 2, 0) for factor in (*factors, factors[0][..., : width // 2])
        ]
        self.count = width * (width + 1) // 2
        self.places = _places(width, factors[0].device)

    def products(self, samples: slice, rows: int) -> Tensor:
        """Summed over the outputs, with a column per sample. Rows past `count` are padding."""
        shifted = (
            torch.cat([part[..., samples] for part in self._parts], 1)
            .contiguous()
            .unfold(1, self._width, 1)
            .mT
        )
        filled = shifted.shape[1] * self._width
        padded = shifted.new_empty(max(filled, rows), shifted.shape[-1])
        padded[filled:] = 0
        total = torch.mul(shifted[0], shifted[0, :1], out=padded[:filled].view(shifted.shape[1:]))
        for output in shifted[1:]:
            total.addcmul_(output, output[:1])
        return padded[:rows]
