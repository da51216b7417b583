"""Forms the kernel JWJᵀ, the smaller system when there are more parameters than rows.

W = diag(weights) has an entry for each parameter, and is the identity if `weights` is None. The
kernel is a sum over the parameters. If a layer's rows of J are the outer products gᵢ ⊗ aᵢ (see
`jacobian.factors`), the inner product of two of them is (gᵢ·gⱼ)(aᵢ·aⱼ). So the layer adds

    w·(GGᵀ) ∘ (AAᵀ),

where ∘ is the entrywise product, and its columns of J are never formed. That needs one weight w for
the whole layer, and pays only if the layer is wide. The other parameters have their columns formed,
a block at a time.

J's rows fall into *segments*, runs of rows that each have their own factors. The kernel has a block
for each pair of segments. J must have no sparse rows.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.jacobian import small_batch
from torchsecond.jacobian.factors import Factors
from torchsecond.jacobian.neurons import times_roots
from torchsecond.jacobian.stored import BLOCK_ENTRIES, StoredJacobian
from torchsecond.linalg.blocks import block_entries
from torchsecond.linalg.least_squares import panel_width, panels, upper_gram
from torchsecond.linalg.vectors import read

Uses = dict[int, Factors]
"""A layer's factors, by the index of the segment."""
Position = tuple[Tensor, Tensor]
"""The left and right factors at one position, each (samples, outputs or 1, width)."""

# The entrywise product of two kernels costs about as much as this many more columns of J would.
_PRODUCT_COST = 32
# A block of columns is read just once, so it may be this many times as large as a block that must
# stay in the cache.
_COLUMN_BLOCK_GROWTH = 8


class _UniformParameter(NamedTuple):
    """A parameter tensor that has factors, and one weight in W for all its entries."""

    parameter: int
    weight: float
    uses: Uses
    widths: tuple[int, int]


_Layer = list[_UniformParameter]
"""Parameter tensors that share their left factor, such as a matrix and its bias."""


def upper_kernel(jacobian: StoredJacobian, weights: Tensor | None) -> Tensor:
    """JWJᵀ, as (rows, rows). Only the upper triangle is valid."""
    if weights is None and jacobian.small_batch_layers is not None:
        return small_batch.kernel(jacobian.small_batch_layers)
    wide_layers = [layer for layer in _layers(jacobian, weights) if _factors_are_cheaper(layer)]
    in_wide_layers = {member.parameter for layer in wide_layers for member in layer}
    others = [index for index in jacobian.layered if index not in in_wide_layers]
    kernel = upper_gram(column_blocks(jacobian, others, weights), jacobian.rows, jacobian.like)

    wide_uses = [_merged_factors(layer) for layer in wide_layers]
    for first, second in combinations_with_replacement(range(len(jacobian.shapes)), 2):
        # A row is a sum over positions, so an inner product is a sum over pairs of positions.
        pairs: list[tuple[Position, Position]] = []
        for uses in wide_uses:
            if first in uses and second in uses:
                pairs += product(_positions(uses[first]), _positions(uses[second]))
        if pairs:
            block = kernel[jacobian.row_spans[first], jacobian.row_spans[second]]
            block = block.unflatten(1, jacobian.shapes[second]).unflatten(0, jacobian.shapes[first])
            _add_kernels(block, pairs, upper_only=first == second)
    return kernel


def upper_kernel_by_neuron(jacobian: StoredJacobian, weights: Tensor) -> Tensor:
    """As `upper_kernel`, for weights that are constant by neuron; see `jacobian.neurons`.

    Scaling the layers' left factors then gives JWJᵀ without forming their columns.
    """
    if jacobian.small_batch_layers is not None:
        return small_batch.kernel(jacobian.small_batch_layers, weights)
    return upper_kernel(times_roots(jacobian, weights), None)


def equivalent_columns(jacobian: StoredJacobian) -> int:
    """The number of dense columns whose kernel costs as much as that of J does."""
    columns = jacobian.offsets[-1]
    for index in jacobian.layered:
        left_width, right_width = jacobian.widths(index)
        cost_from_factors = _cost_from_factors(jacobian.uses(index), left_width, right_width)
        columns -= max(left_width * right_width - cost_from_factors, 0)
    return columns


def _layers(jacobian: StoredJacobian, weights: Tensor | None) -> list[_Layer]:
    """J's layers, without the parameter tensors whose entries have several weights."""
    weight_of = _uniform_weights(jacobian, weights)
    layers = []
    for indices in jacobian.layers:
        layer = [
            _UniformParameter(index, weight_of[index], jacobian.uses(index), jacobian.widths(index))
            for index in indices
            if index in weight_of
        ]
        if layer:
            layers.append(layer)
    return layers


def _uniform_weights(jacobian: StoredJacobian, weights: Tensor | None) -> dict[int, float]:
    """The weight of each parameter tensor that has factors, unless its entries have several."""
    if weights is None or not jacobian.layered:
        return dict.fromkeys(jacobian.layered, 1.0)
    extremes: list[Tensor] = []
    for index in jacobian.layered:
        extremes += weights[jacobian.spans[index]].aminmax()
    numbers = read(*extremes)
    ranges = zip(jacobian.layered, numbers[::2], numbers[1::2])
    return {index: lowest for index, lowest, highest in ranges if lowest == highest}


def _merged_factors(layer: _Layer) -> Uses:
    """The layer as one matrix, with its right factors scaled by √w and put side by side.

    A matrix and its bias then give (GGᵀ) ∘ (AAᵀ + 1) in one product.
    """
    uses = {}
    for segment, (left, _) in layer[0].uses.items():
        rights = [_scaled(member.uses[segment].right, member.weight**0.5) for member in layer]
        uses[segment] = Factors(left, torch.cat(rights, -1))
    return uses


def _scaled(tensor: Tensor, factor: float) -> Tensor:
    return tensor if factor == 1 else tensor * factor


def _cost_from_factors(uses: Uses, left_width: int, right_width: int) -> int:
    """The cost of a layer's kernel from its factors, as a number of dense columns."""
    positions = max(use.left.shape[2] for use in uses.values())
    return positions**2 * (left_width + right_width + _PRODUCT_COST)


def _factors_are_cheaper(layer: _Layer) -> bool:
    left_width = layer[0].widths[0]
    right_width = sum(member.widths[1] for member in layer)
    return _cost_from_factors(layer[0].uses, left_width, right_width) < left_width * right_width


def _positions(factors: Factors) -> list[Position]:
    return list(zip(factors.left.unbind(2), factors.right.unbind(2)))


def _add_kernels(block: Tensor, pairs: list[tuple[Position, Position]], upper_only: bool) -> None:
    """Add (GGᵀ) ∘ (AAᵀ) for each pair, one panel of columns at a time so that it stays in cache.

    Args:
        block: (samples, outputs, other segment's samples, other segment's outputs).
        upper_only: skip the rows that lie below the diagonal in each panel.
    """
    _, _, other_samples, other_outputs = block.shape
    samples_per_panel = max(1, panel_width(block) // other_outputs)
    for columns in panels(other_samples, samples_per_panel):
        rows = slice(columns.stop if upper_only else None)
        panel = block[rows, :, columns]
        for (left, right), (other_left, other_right) in pairs:
            panel.addcmul_(
                _inner_products(left[rows], other_left[columns]),
                _inner_products(right[rows], other_right[columns]),
            )


def _inner_products(one: Tensor, other: Tensor) -> Tensor:
    """Those of all pairs of rows, as (samples, outputs, other's samples, other's outputs)."""
    products = torch.nn.functional.linear(one.flatten(0, 1), other.flatten(0, 1))
    return products.view(*one.shape[:2], *other.shape[:2])


class _ColumnRange(NamedTuple):
    """The columns of J that a range of entries of one parameter's left factor gives."""

    parameter: int
    left_entries: slice
    columns: slice

    @property
    def width(self) -> int:
        return self.columns.stop - self.columns.start


def column_blocks(
    jacobian: StoredJacobian, parameters: list[int], weights: Tensor | None
) -> Iterator[Tensor]:
    """Columns of J√W, in blocks of shape (columns, rows).

    First come the columns that J holds densely, and then those of these parameter tensors, which
    are formed from their factors.
    """
    roots = None if weights is None else weights.sqrt()
    if jacobian.columns is not None:
        values = jacobian.columns.values
        yield (values if roots is None else values * roots[jacobian.columns.indices]).mT

    entries_per_block = _COLUMN_BLOCK_GROWTH * block_entries(BLOCK_ENTRIES, jacobian.like)
    block_width = max(entries_per_block // jacobian.rows, 1)
    waiting: list[_ColumnRange] = []
    for column_range in _column_ranges(jacobian, parameters, block_width):
        waiting.append(column_range)
        if sum(each.width for each in waiting) >= block_width:
            yield _form_columns(jacobian, waiting, roots).mT
            waiting = []
    if waiting:
        yield _form_columns(jacobian, waiting, roots).mT


def _column_ranges(
    jacobian: StoredJacobian, parameters: list[int], max_width: int
) -> Iterator[_ColumnRange]:
    """Divide the parameters' columns into ranges, each of whole rows of a parameter's matrix."""
    for index in parameters:
        left_width, right_width = jacobian.widths(index)
        offset = jacobian.offsets[index]
        left_entries_per_range = max(max_width // right_width, 1)
        for start in range(0, left_width, left_entries_per_range):
            stop = min(start + left_entries_per_range, left_width)
            columns = slice(offset + start * right_width, offset + stop * right_width)
            yield _ColumnRange(index, slice(start, stop), columns)


def _form_columns(
    jacobian: StoredJacobian, ranges: list[_ColumnRange], roots: Tensor | None
) -> Tensor:
    """These columns of J side by side, each times its entry of `roots`, as (rows, columns)."""
    widths = [column_range.width for column_range in ranges]
    block = jacobian.like.new_empty(jacobian.rows, sum(widths))
    for column_range, out in zip(ranges, block.split(widths, 1)):
        uses = jacobian.uses(column_range.parameter)
        for segment, (rows, shape) in enumerate(zip(jacobian.row_spans, jacobian.shapes)):
            if segment in uses:
                left, right = uses[segment]
                factors = Factors(left[..., column_range.left_entries], right)
                factors.write(out[rows].unflatten(0, shape))
            else:
                out[rows].zero_()
        if roots is not None:
            out.mul_(roots[column_range.columns])
    return block
