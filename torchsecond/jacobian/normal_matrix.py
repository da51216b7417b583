"""Forms JᵀJ, the smaller system when there are more rows than parameters.

Most of it comes from dense blocks of J's rows. But a wide layer's block on the diagonal has a
cheaper form. If output o of sample n has the row gₙₒ ⊗ aₙ (see `jacobian.factors`), that block is

    Σₙ (Σₒ gₙₒgₙₒᵀ) ⊗ (aₙaₙᵀ).

Both matrices in that Kronecker product are symmetric, so only about a quarter of the block's
entries are distinct. And the outputs are summed before the costly step. So:

1. For each sample, form the distinct products of *pairs* of entries of g, and those of a.
2. One matrix product over the samples gives every distinct entry of the block.
3. Copy those entries to their places.

The code calls g the *left* factor and a the *right* one. For a weight that is stored as (inputs,
outputs) they change places. A layer's bias has the row gₙₒ ⊗ 1, so it joins its weight's block as
one more entry of a.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torchsecond.jacobian.factors import Factors
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.blocks import block_entries
from torchsecond.linalg.least_squares import padded_size, upper_gram

# Forming the product of one pair costs as much as this many operations within a matrix product.
_PAIR_COST = 60
# The pairs are formed for as many samples at a time as give this many entries, to stay in cache.
_PAIR_BLOCK_ENTRIES = 2**19
# Lower bound on the samples in one matrix product of pairs. With fewer, writing its result, and
# copying that into place, would take too large a share of the time.
_MIN_SAMPLES = 256
# How many tables of pair numbers are kept from step to step. A layer needs at most two.
_CACHED_TABLES = 32


def upper_normal_matrix(jacobian: StoredJacobian, like: Tensor) -> Tensor:
    """JᵀJ as (n, n), in the dtype of the vector `like`, (n,). Only its upper triangle is valid."""
    layers = _layers_to_pair(jacobian)
    spans = [
        slice(jacobian.spans[layer[0]].start, jacobian.spans[layer[-1]].stop) for layer in layers
    ]
    matrix = upper_gram(jacobian.blocks(), len(like), like, omit=spans)
    for layer, span in zip(layers, spans):
        # Each segment of J's rows has its own factors, for the weight and for any bias.
        factors_by_parameter = [jacobian.uses(index).values() for index in layer]
        for weight_and_bias in zip(*factors_by_parameter):
            _add_diagonal_block(matrix[span, span], *weight_and_bias)
    return matrix


def _layers_to_pair(jacobian: StoredJacobian) -> list[list[int]]:
    """The layers whose block is built from pairs, in ascending order.

    Each is given by the indices of its parameter tensors: [weight], or [weight, bias].
    """
    layers: list[list[int]] = []
    for index in jacobian.layered:
        is_taken_as_bias = bool(layers) and index in layers[-1]
        if is_taken_as_bias or not all(map(_pairs_are_cheaper, jacobian.uses(index).values())):
            continue
        layers.append([index, index + 1] if _is_followed_by_bias(jacobian, index) else [index])
    return layers


def _is_followed_by_bias(jacobian: StoredJacobian, index: int) -> bool:
    """Whether the next parameter has the same left factor, and a right factor of one column."""
    if jacobian.layer_identity(index) != jacobian.layer_identity(index + 1):
        return False
    return all(use.right.shape[-1] == 1 for use in jacobian.uses(index + 1).values())


def _pairs_are_cheaper(factors: Factors) -> bool:
    """Whether the block has the module's Kronecker form, and pairs cost less than dense rows.

    That form needs one position per sample, and one factor that is the same for all outputs.
    """
    samples, left_outputs, positions, left_width = factors.left.shape
    _, right_outputs, _, right_width = factors.right.shape
    has_kronecker_form = positions == 1 and min(left_outputs, right_outputs) == 1
    if not has_kronecker_form or samples < _MIN_SAMPLES:
        return False
    # Both costs are for one sample, and leave out the factor of a half that symmetry gives to each.
    cost_of_pairs = _PAIR_COST * (left_width**2 + right_width**2)
    cost_of_dense_rows = left_outputs * right_outputs * (left_width * right_width) ** 2
    return cost_of_pairs < cost_of_dense_rows


def _add_diagonal_block(block: Tensor, weight: Factors, bias: Factors | None = None) -> None:
    """Add a layer's Σ ggᵀ ⊗ aaᵀ, over the samples of one segment, to `block`.

    Args:
        block: the layer's square of JᵀJ. It has a row for each entry W[i, k] of the flattened
            weight, and then one for each entry b[i] of any bias. The part with the bias's rows and
            the weight's columns lies below the diagonal, and is left as it is.
    """
    left = _Pairs([weight.left])
    right = _Pairs([weight.right] if bias is None else [weight.right, bias.right])

    # Steps 1 and 2. distinct[p, q] sums, over the samples, left pair p times right pair q. It has
    # spare columns to speed up the matrix product, and they are never read.
    padded_count = padded_size(right.count, block)
    distinct = block.new_zeros(left.count, padded_count)
    samples_in_cache = block_entries(_PAIR_BLOCK_ENTRIES, block) // max(left.count, right.count)
    samples_per_product = max(samples_in_cache, _MIN_SAMPLES)
    for start in range(0, len(weight.left), samples_per_product):
        samples = slice(start, start + samples_per_product)
        distinct.addmm_(
            left.products(samples, left.count), right.products(samples, padded_count).mT
        )

    # Step 3. The entry for W[i, k] and W[j, l] is that of the left pair (i, j) and the right pair
    # (k, l). So look up the pairs' numbers, to index by (i, j, k, l), and reorder to (i, k, j, l).
    shape = weight.widths
    left_width, right_width = shape
    size = left_width * right_width
    right_numbers = right.numbers[:right_width, :right_width].flatten()
    by_pair_kl = distinct.gather(1, right_numbers.expand(left.count, -1))
    by_ijkl = by_pair_kl.index_select(0, left.numbers.flatten())
    by_ijkl = by_ijkl.view(left_width, left_width, right_width, right_width)
    block_by_ikjl = block[:size, :size].unflatten(1, shape).unflatten(0, shape)
    block_by_ikjl.add_(by_ijkl.transpose(1, 2))
    if bias is not None:
        # Fix l at the last entry of a, the bias's 1. The last k then gives the bias's own block,
        # and the other k give the block between the weight and the bias.
        by_ijk = distinct[:, right.numbers[-1]][left.numbers]
        block[:size, size:].unflatten(0, shape).add_(by_ijk[..., :-1].mT)
        block[size:, size:].add_(by_ijk[..., -1])


class _Pairs:
    """The distinct products f[i]·f[j] of the entries of a factor f, for each sample.

    Pair number s·width + i is f[i]·f[(i + s) mod width], for the shifts s = 0, …, width // 2. In
    this order, the pairs of one shift are the product of two slices, and need no gathering. For a
    width of 3, the pairs 0 to 5 are f₀f₀, f₁f₁, f₂f₂, then f₀f₁, f₁f₂, f₂f₀. For an even width,
    the last shift gives each of its pairs twice, and the repeats have the numbers from `count` on.

    Args:
        factors: each (samples, outputs, 1, its width). Side by side, they make f.

    Attributes:
        count: the number of distinct pairs.
        numbers: (width, width), the number of the pair (i, j).
    """

    def __init__(self, factors: list[Tensor]) -> None:
        width = sum(factor.shape[-1] for factor in factors)
        self._width = width
        # f is followed by its own first half, so that the shifts wrap around. That half lies within
        # the first factor, because a second one is a bias's single column.
        wrapped = [*factors, factors[0][..., : width // 2]]
        # Each part is (outputs, its width, samples).
        self._parts = [factor[:, :, 0].permute(1, 2, 0) for factor in wrapped]
        self.count = width * (width + 1) // 2
        self.numbers = _pair_numbers(width, factors[0].device)

    def products(self, samples: slice, rows: int) -> Tensor:
        """The pairs of these samples, summed over the outputs, as (rows, samples).

        `rows` is at least `count`. The rows from `count` on hold repeated pairs or zeros.
        """
        wrapped = torch.cat([part[..., samples] for part in self._parts], 1).contiguous()
        # shifted[o, s, i, n] is f[(i + s) mod width] for output o of sample n.
        shifted = wrapped.unfold(1, self._width, 1).mT
        filled_rows = shifted.shape[1] * self._width
        padded = shifted.new_empty(max(filled_rows, rows), shifted.shape[-1])
        padded[filled_rows:] = 0
        total = padded[:filled_rows].view(shifted.shape[1:])
        # Each output adds all its shifts times its shift 0. The first overwrites the empty memory.
        torch.mul(shifted[0], shifted[0, :1], out=total)
        for output in shifted[1:]:
            total.addcmul_(output, output[:1])
        return padded[:rows]


@lru_cache(maxsize=_CACHED_TABLES)
def _pair_numbers(width: int, device: torch.device) -> Tensor:
    """The table `_Pairs.numbers`.

    (i, j) and (j, i) are one pair, with the shifts s and width − s. The lower of their two numbers
    is the one below `count`.
    """
    index = torch.arange(width, device=device)
    shifts = (index - index[:, None]) % width
    numbers = shifts * width + index[:, None]
    return torch.minimum(numbers, numbers.mT)
