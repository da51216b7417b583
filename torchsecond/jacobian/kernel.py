"""The kernel JWJᵀ, which is the smaller system when there are more parameters than rows.

W = diag(weights) has an entry for each parameter, and is the identity where `weights` is None. The kernel is a sum
over the parameters. A layer whose rows are the outer products of G and A adds (GGᵀ) ∘ (AAᵀ), if its weights are all
alike and it is wide enough for that to be cheaper. The other parameters have their columns of J formed.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement, product
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.jacobian.factors import Factors
from torchsecond.jacobian.stored import BLOCK_ENTRIES, StoredJacobian
from torchsecond.linalg.blocks import block_entries
from torchsecond.linalg.least_squares import panel_width, panels, upper_gram
from torchsecond.linalg.vectors import read

Uses = dict[int, Factors]
"""A layer's factors, by band."""
Position = tuple[Tensor, Tensor]
"""Both factors at one position, each (samples, outputs or 1, width)."""

# The elementwise product of two kernels costs about as much as this many more columns.
_PRODUCT_COST = 32
# A block of columns is read just once, so it may be this many times as large as one that must stay in the cache.
_COLUMN_BLOCK_GROWTH = 8


class _Member(NamedTuple):
    """A parameter tensor whose entries all have one weight."""

    parameter: int
    weight: float
    uses: Uses


def upper_kernel(jacobian: StoredJacobian, weights: Tensor | None) -> Tensor:
    """The upper triangle of JWJᵀ. A wide layer never has its columns formed."""
    wide_layers = [
        members for members in _layers(jacobian, weights) if _factors_are_cheaper(members)
    ]
    in_wide_layers = {member.parameter for members in wide_layers for member in members}
    narrow = [index for index in jacobian.layered if index not in in_wide_layers]
    kernel = upper_gram(column_blocks(jacobian, narrow, weights), jacobian.rows, jacobian.like)

    wide_uses = [_side_by_side(members) for members in wide_layers]
    for first, second in combinations_with_replacement(range(len(jacobian.shapes)), 2):
        pairs = [
            pair
            for uses in wide_uses
            if first in uses and second in uses
            for pair in product(_positions(uses[first]), _positions(uses[second]))
        ]
        if pairs:
            block = kernel[jacobian.row_spans[first], jacobian.row_spans[second]]
            block = block.unflatten(1, jacobian.shapes[second]).unflatten(0, jacobian.shapes[first])
            _add_kernels(block, pairs, upper_only=first == second)
    return kernel


def _layers(jacobian: StoredJacobian, weights: Tensor | None) -> list[list[_Member]]:
    """The parameters that have one weight throughout, grouped with any that share their left factor."""
    layers: dict[object, list[_Member]] = {}
    for index, weight in _uniform_weights(jacobian, weights).items():
        member = _Member(index, weight, jacobian.uses(index))
        layers.setdefault(jacobian.layer_identity(index), []).append(member)
    return list(layers.values())


def _uniform_weights(jacobian: StoredJacobian, weights: Tensor | None) -> dict[int, float]:
    """The one weight of each parameter that has factors, unless its entries have several."""
    layered = jacobian.layered
    if weights is None or not layered:
        return dict.fromkeys(layered, 1.0)
    extremes = read(*(end for index in layered for end in weights[jacobian.spans[index]].aminmax()))
    return {
        index: low
        for index, low, high in zip(layered, extremes[::2], extremes[1::2])
        if low == high
    }


def _side_by_side(members: list[_Member]) -> Uses:
    """The members as one layer, so that a weight and its bias give (GGᵀ) ∘ (AAᵀ + 1) in one go."""
    uses = {}
    for band, (left, _) in members[0].uses.items():
        rights = [_scaled(member.uses[band].right, member.weight**0.5) for member in members]
        uses[band] = Factors(left, torch.cat(rights, -1))
    return uses


def _scaled(tensor: Tensor, factor: float) -> Tensor:
    return tensor if factor == 1 else tensor * factor


def _widths(uses: Uses) -> tuple[int, int]:
    return next(iter(uses.values())).widths


def _factored_columns(uses: Uses, left_width: int, right_width: int) -> int:
    """The number of dense columns whose kernel costs as much as this layer's does from its factors."""
    positions = max(use.left.shape[2] for use in uses.values())
    return positions**2 * (left_width + right_width + _PRODUCT_COST)


def _factors_are_cheaper(members: list[_Member]) -> bool:
    uses = members[0].uses
    left_width = _widths(uses)[0]
    right_width = sum(_widths(member.uses)[1] for member in members)
    return _factored_columns(uses, left_width, right_width) < left_width * right_width


def equivalent_columns(jacobian: StoredJacobian) -> int:
    """The number of dense columns whose kernel costs as much as that of J."""
    columns = jacobian.offsets[-1]
    for index in jacobian.layered:
        uses = jacobian.uses(index)
        left_width, right_width = _widths(uses)
        columns -= max(
            left_width * right_width - _factored_columns(uses, left_width, right_width), 0
        )
    return columns


class _Piece(NamedTuple):
    """The columns of one parameter that some entries of its left factor give."""

    parameter: int
    left_entries: slice
    columns: slice
    """Of J."""

    @property
    def width(self) -> int:
        return self.columns.stop - self.columns.start


def column_blocks(
    jacobian: StoredJacobian, parameters: list[int], weights: Tensor | None
) -> Iterator[Tensor]:
    """The dense columns of J√W and those of these parameters, as blocks of shape (columns, rows)."""
    roots = None if weights is None else weights.sqrt()
    if jacobian.columns is not None:
        values = jacobian.columns.values
        yield (values if roots is None else values * roots[jacobian.columns.indices]).mT

    least_width = max(
        _COLUMN_BLOCK_GROWTH * block_entries(BLOCK_ENTRIES, jacobian.like) // jacobian.rows, 1
    )
    waiting: list[_Piece] = []
    for piece in _pieces(jacobian, parameters, least_width):
        waiting.append(piece)
        if sum(each.width for each in waiting) >= least_width:
            yield _block_of(jacobian, waiting, roots).mT
            waiting = []
    if waiting:
        yield _block_of(jacobian, waiting, roots).mT


def _pieces(jacobian: StoredJacobian, parameters: list[int], most_width: int) -> Iterator[_Piece]:
    for index in parameters:
        left_width, right_width = _widths(jacobian.uses(index))
        offset = jacobian.offsets[index]
        count = max(most_width // right_width, 1)
        for start in range(0, left_width, count):
            stop = min(start + count, left_width)
            yield _Piece(
                index,
                slice(start, stop),
                slice(offset + start * right_width, offset + stop * right_width),
            )


def _block_of(jacobian: StoredJacobian, pieces: list[_Piece], roots: Tensor | None) -> Tensor:
    """The pieces side by side, as (rows, columns)."""
    widths = [piece.width for piece in pieces]
    block = jacobian.like.new_empty(jacobian.rows, sum(widths))
    for piece, columns in zip(pieces, block.split(widths, 1)):
        uses = jacobian.uses(piece.parameter)
        for band, (rows, shape) in enumerate(zip(jacobian.row_spans, jacobian.shapes)):
            if band in uses:
                left, right = uses[band]
                Factors(left[..., piece.left_entries], right).write(
                    columns[rows].unflatten(0, shape)
                )
            else:
                columns[rows].zero_()
        if roots is not None:
            columns.mul_(roots[piece.columns])
    return block


def _positions(factors: Factors) -> list[Position]:
    return list(zip(factors.left.unbind(2), factors.right.unbind(2)))


def _add_kernels(block: Tensor, pairs: list[tuple[Position, Position]], upper_only: bool) -> None:
    """Add (GGᵀ) ∘ (AAᵀ) for each pair, to a panel at a time while that is in the cache."""
    for columns in panels(block.shape[2], max(1, panel_width(block) // block.shape[3])):
        rows = slice(columns.stop if upper_only else None)
        panel = block[rows, :, columns]
        for (left, right), (other_left, other_right) in pairs:
            panel.addcmul_(
                _inner(left[rows], other_left[columns]), _inner(right[rows], other_right[columns])
            )


def _inner(one: Tensor, other: Tensor) -> Tensor:
    """The inner products of all pairs of rows, as (samples, outputs, other samples, other outputs)."""
    products = torch.nn.functional.linear(one.flatten(0, 1), other.flatten(0, 1))
    return products.view(*one.shape[:2], *other.shape[:2])
