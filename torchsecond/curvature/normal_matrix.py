"""JᵀJ, the smaller system when there are more rows than parameters."""

import torch
from torch import Tensor

from torchsecond.curvature.layers import Factors
from torchsecond.curvature.stored_jacobian import StoredJacobian
from torchsecond.linalg.least_squares import upper_gram

# Forming a product of two entries costs as much as this many operations within a matrix product.
_PAIR_COST = 60
_PAIR_ENTRIES = 2**18
_LEAST_SAMPLES = 256


def upper_normal_matrix(jacobian: StoredJacobian, like: Tensor) -> Tensor:
    """The upper triangle of JᵀJ."""
    paired = [index for index in jacobian.layered if all(map(_pairs_are_cheaper, jacobian.uses(index).values()))]
    matrix = upper_gram(jacobian.blocks(), len(like), like, omit=[jacobian.spans[index] for index in paired])
    for index in paired:
        for factors in jacobian.uses(index).values():
            _add_own_block(matrix[jacobian.spans[index], jacobian.spans[index]], factors)
    return matrix


def _pairs_are_cheaper(factors: Factors) -> bool:
    (samples, outputs, positions, left), (_, other_outputs, _, right) = factors.left.shape, factors.right.shape
    separable = positions == 1 and min(outputs, other_outputs) == 1 and samples >= _LEAST_SAMPLES
    return separable and _PAIR_COST * (left**2 + right**2) < outputs * other_outputs * (left * right) ** 2


def _add_own_block(block: Tensor, factors: Factors) -> None:
    """Add a layer's block with itself, Σ GGᵀ ⊗ AAᵀ over the samples.

    Both matrices in that product are symmetric, so only a quarter of its entries differ. And the outputs
    are summed within GGᵀ, before the costly part.
    """
    left, right = (_Pairs(factor[:, :, 0]) for factor in factors)
    distinct = block.new_zeros(left.count, right.count)
    height = max(_PAIR_ENTRIES // max(left.count, right.count), _LEAST_SAMPLES)
    for start in range(0, len(factors.left), height):
        samples = slice(start, start + height)
        distinct.addmm_(left.products(samples), right.products(samples).mT)
    full = distinct.index_select(1, right.places.flatten()).index_select(0, left.places.flatten())
    shape = left.width, right.width
    block.unflatten(1, shape).unflatten(0, shape).add_(
        full.view(*left.places.shape, *right.places.shape).transpose(1, 2)
    )


class _Pairs:
    """The distinct products of two columns of a factor of shape (samples, outputs, width).

    Each column is paired with those up to half way round from it, which takes no gathering.
    """

    def __init__(self, factor: Tensor) -> None:
        self._factor, self.width = factor, factor.shape[-1]
        self._shifts = self.width // 2 + 1
        self.count = self._shifts * self.width
        columns = torch.arange(self.width, device=factor.device)
        ahead = (columns - columns[:, None]) % self.width
        numbers = ahead * self.width + columns[:, None]
        self.places = torch.where(ahead < self._shifts, numbers, numbers.mT)
        """Where the product of any two columns is among them."""

    def products(self, samples: slice) -> Tensor:
        """Summed over the outputs, with a column per sample."""
        factor = self._factor[samples].permute(1, 2, 0)
        twice = torch.cat([factor, factor[:, : self._shifts - 1]], 1).contiguous()
        shifted = twice.unfold(1, self.width, 1).mT
        total = torch.mul(shifted[0], shifted[0, :1], out=twice.new_empty(shifted.shape[1:]))
        for output in shifted[1:]:
            total.addcmul_(output, output[:1])
        return total.flatten(0, 1)
