"""A Jacobian with fewer columns, without the directions in which each layer barely acts.

A row of J for a weight matrix is a sum of outer products g ⊗ a, of the gradient g at the layer's
output and the layer's input a. In a wide layer, all the g lie close to a small subspace, and so do
all the a. Let U and V be orthonormal bases of those subspaces, found as principal axes, and
restrict a change of the weight to U·C·Vᵀ. The row for the small *core* C is the sum of Uᵀg ⊗ Vᵀa,
so it is again in factors. This is a Tucker decomposition of the layer's block.

The result is exactly J·diag(column_scale)·P, for a P with orthonormal columns. So it restricts the
step, but makes no error in the model of any step that it allows.
"""

from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.jacobian.columns import Columns
from torchsecond.jacobian.factors import Factors
from torchsecond.jacobian.stored import StoredJacobian
from torchsecond.linalg.blocks import block_entries
from torchsecond.linalg.rounding import MOMENT_EIGENVALUE_ROUNDINGS
from torchsecond.linalg.vectors import read
from torchsecond.objective.ranks import Ranks

# A layer with a side narrower than this has too few columns to repay the search for its axes.
_MIN_WIDTH = 16
# The factors are weighted and multiplied in pieces of this many entries, which stay in the cache.
_PIECE_ENTRIES = 2**17
# The ranks compare a hash of their layers, which is reduced to this range to fit into an int64.
_FINGERPRINT_RANGE = 2**62


class _Axes(NamedTuple):
    left: Tensor
    """U, as (left width, axes kept)."""
    right: Tensor
    """V, as (right width, axes kept)."""


class CompressedJacobian:
    """J·diag(column_scale)·P, for a J without sparse rows. All ranks get the same P.

    Args:
        column_scale: a factor for each column of J.
        tolerance: about how much of the squared Frobenius norm may be left out, in the mean over
            the ranks.
        dtype: of the result. The axes are found in the dtype of J.

    Attributes:
        size: the number of its columns.
        rows: the number of its rows.
    """

    def __init__(
        self,
        jacobian: StoredJacobian,
        column_scale: Tensor,
        tolerance: float,
        dtype: torch.dtype,
        ranks: Ranks,
    ) -> None:
        self._spans = jacobian.spans
        self._axes: dict[int, _Axes] = {}
        layer_scales = _compressible_layers(jacobian, column_scale, ranks)
        for index, scale in layer_scales.items():
            # The tolerance is shared equally among the two sides of all layers. The axes are found
            # from the unscaled factors, so it is divided by the square of the scale.
            tolerance_per_side = tolerance / (2 * len(layer_scales) * scale**2)
            uses = list(jacobian.uses(index).values())
            self._axes[index] = _principal_axes(uses, tolerance_per_side, ranks)

        # A compressed layer has one scale throughout, so any of its entries will do for its core.
        scales = [column_scale[span] for span in jacobian.spans]
        for index, axes in self._axes.items():
            scales[index] = scales[index][: axes.left.shape[1] * axes.right.shape[1]]
        self._sizes = [len(scale) for scale in scales]
        self._scale = torch.cat(scales).to(dtype)
        self.size = len(self._scale)
        self.rows = jacobian.rows

        offsets = [0, *accumulate(self._sizes)]
        factors = [
            {index: self._core_factors(index, layer) for index, layer in layers.items()}
            for layers in jacobian.factors
        ]
        columns = jacobian.columns
        if columns is not None:
            columns = _moved_columns(columns, jacobian.offsets, offsets, dtype)
        self._unscaled = StoredJacobian(
            self._scale, offsets, jacobian.shapes, factors, columns, [], jacobian.path
        )

    def _core_factors(self, index: int, factors: Factors) -> Factors:
        """Uᵀg and Vᵀa for a compressed layer, or else g and a, in the result's dtype."""
        left, right = factors
        if index in self._axes:
            left = left @ self._axes[index].left
            right = right @ self._axes[index].right
        return Factors(left.to(self._scale.dtype), right.to(self._scale.dtype))

    def select(self, rows: Tensor) -> Tensor:
        """The rows with these indices, as (indices, size)."""
        return self._unscaled.select(rows).mul_(self._scale)

    def products_and_norms(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """Two results from one pass over the rows, given `vectors` as (vectors, size).

        Returns:
            The product with each vector, as (rows, vectors), and each row's squared norm.
        """
        products = vectors.new_empty(self.rows, len(vectors))
        norms = vectors.new_empty(self.rows)
        is_scaled = not bool((self._scale == 1).all())
        start = 0
        for block in self._unscaled.blocks():
            if is_scaled:
                block = block * self._scale
            rows = slice(start, start + len(block))
            torch.mm(block, vectors.mT, out=products[rows])
            torch.linalg.vector_norm(block, dim=1, out=norms[rows])
            start = rows.stop
        return products, norms.square_()

    def compress(self, vector: Tensor) -> Tensor:
        """Pᵀv, for a vector with an entry per parameter."""
        pieces = [vector[span] for span in self._spans]
        for index, (left, right) in self._axes.items():
            pieces[index] = (left.mT @ pieces[index].view(len(left), len(right)) @ right).flatten()
        return torch.cat(pieces)

    def expand(self, vector: Tensor) -> Tensor:
        """Pv, for a vector of `size` entries."""
        pieces = list(vector.split(self._sizes))
        for index, (left, right) in self._axes.items():
            core = pieces[index].view(left.shape[1], right.shape[1])
            pieces[index] = (left @ core @ right.mT).flatten()
        return torch.cat(pieces)


def wide_layers(jacobian: StoredJacobian) -> dict[int, tuple[int, int]]:
    """The parameter tensors that are worth compressing, by index, with their factors' widths."""
    widths = {index: layer.widths for layers in jacobian.factors for index, layer in layers.items()}
    return {index: widths[index] for index in sorted(widths) if min(widths[index]) >= _MIN_WIDTH}


def _compressible_layers(
    jacobian: StoredJacobian, column_scale: Tensor, ranks: Ranks
) -> dict[int, float]:
    """The wide layers whose columns all have one scale, with that scale.

    A change of basis would mix columns of different scales. No layer is compressed unless all ranks
    have the same wide layers, which a rank without rows does not.
    """
    layers = wide_layers(jacobian)
    fingerprint = hash(tuple(layers.items())) % _FINGERPRINT_RANGE
    if ranks.most(fingerprint) != ranks.least(fingerprint):
        return {}
    if not layers:
        return {}
    extremes: list[Tensor] = []
    for index in layers:
        extremes += column_scale[jacobian.spans[index]].aminmax()
    numbers = read(*extremes)
    ranges = zip(layers, numbers[::2], numbers[1::2])
    return {index: lowest for index, lowest, highest in ranges if 0 < lowest == highest}


def _principal_axes(uses: list[Factors], tolerance: float, ranks: Ranks) -> _Axes:
    """The fewest axes on each side that leave out no more than `tolerance` of Σ‖g‖²‖a‖².

    Args:
        uses: the layer's factors in each segment of J's rows.
    """
    left_moments = sum(_second_moments(use.left, use.right) for use in uses)
    right_moments = sum(_second_moments(use.right, use.left) for use in uses)
    assert isinstance(left_moments, Tensor) and isinstance(right_moments, Tensor)
    return _Axes(
        _leading_axes(ranks.mean(left_moments), tolerance),
        _leading_axes(ranks.mean(right_moments), tolerance),
    )


def _second_moments(factor: Tensor, partner: Tensor) -> Tensor:
    """Σ‖p‖²·ffᵀ as (width, width), over all outer products of a `factor` f and its `partner` p.

    Both are (samples, outputs or 1, positions, their width).
    """
    weights = torch.linalg.vector_norm(partner, dim=-1, keepdim=True)
    if factor.shape[1] == 1:
        # One f serves all the outputs, so their ‖p‖² add up.
        weights = torch.linalg.vector_norm(weights, dim=1, keepdim=True)
    width = factor.shape[-1]
    moments = factor.new_zeros(width, width)
    samples_per_piece = max(block_entries(_PIECE_ENTRIES, factor) // factor.shape[1:].numel(), 1)
    pieces = zip(factor.split(samples_per_piece), weights.split(samples_per_piece))
    for piece, piece_weights in pieces:
        weighted = (piece * piece_weights).reshape(-1, width)
        moments.addmm_(weighted.mT, weighted)
    return moments


def _leading_axes(moments: Tensor, tolerance: float) -> Tensor:
    """The leading eigenvectors, as columns. There is at least one.

    The eigenvalues that are left out sum to no more than `tolerance`.
    """
    values, vectors = torch.linalg.eigh(moments)
    epsilon = torch.finfo(values.dtype).eps
    values = values.clamp_min(MOMENT_EIGENVALUE_ROUNDINGS * epsilon * values[-1])
    left_out = int((values.cumsum(0) <= tolerance).sum())
    return vectors[:, min(left_out, len(values) - 1) :].contiguous()


def _moved_columns(
    columns: Columns, old_offsets: list[int], new_offsets: list[int], dtype: torch.dtype
) -> Columns:
    """The same dense columns, with the indices that they have in the compressed Jacobian."""
    old_starts = columns.indices.new_tensor(old_offsets)
    new_starts = columns.indices.new_tensor(new_offsets)
    parameters = torch.searchsorted(old_starts, columns.indices, right=True) - 1
    indices = columns.indices - old_starts[parameters] + new_starts[parameters]
    return Columns(columns.values.to(dtype), indices, new_offsets[-1])
