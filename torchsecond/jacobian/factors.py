"""One layer's block of J, held as sums of outer products.

For a layer with the weight matrix W, the derivative of output o of sample n in W is

    Σₜ left[n, o, t] ⊗ right[n, o, t].

One factor is the gradient at the layer's output and the other is the layer's input, in whichever
order gives the shape of W. The *positions* t are the times that the sample passes through the
layer: one in a plain net, one for each time step in a recurrent net, one for each pixel in a
convolution. Flattened, that matrix is one row of the block.

The factors hold (left width + right width) numbers per position, where the row holds their product.
"""

from typing import NamedTuple

import torch
from torch import Tensor


class Factors(NamedTuple):
    """Two tensors of (samples, outputs, positions, width).

    A factor that is the same for all outputs, as a layer's input is, has 1 in place of `outputs`.
    For a bias, the right factor is a single column of ones.
    """

    left: Tensor
    right: Tensor

    @property
    def left_identity(self) -> tuple[object, ...]:
        """Equal for factors that share their left tensor, as those of a weight and its bias do."""
        return self.left.data_ptr(), self.left.shape, self.left.stride(), self.right.shape[:3]

    @property
    def widths(self) -> tuple[int, int]:
        """The shape of W."""
        return self.left.shape[-1], self.right.shape[-1]

    def of_rows(self, samples: Tensor, outputs: Tensor) -> "Factors":
        """The rows at these pairs of indices, each as a sample with one output."""
        # The remainder makes the index 0 in a factor that is the same for all outputs.
        left = self.left[samples, outputs % self.left.shape[1]][:, None]
        right = self.right[samples, outputs % self.right.shape[1]][:, None]
        return Factors(left, right)

    def of_samples(self, samples: slice) -> "Factors":
        return Factors(self.left[samples], self.right[samples])

    def compacted(self) -> "Factors":
        """The same block, with the rows themselves as the left factor if they take less memory."""
        samples = self.left.shape[0]
        outputs = max(self.left.shape[1], self.right.shape[1])
        left_width, right_width = self.widths
        dense_entries = samples * outputs * left_width * right_width
        if dense_entries >= self.left.numel() + self.right.numel():
            return self
        rows = (self.left.mT @ self.right).view(samples, outputs, 1, -1)
        return Factors(rows, rows.new_ones(samples, 1, 1, 1))

    def times(self, vector: Tensor) -> Tensor:
        """Jv, with samples × outputs entries. v is a flattened change V in W."""
        left, right = self
        change = vector.view(self.widths)
        # Each entry is Σₜ leftᵀ·V·right. The matrix product with V is cheapest on the factor with
        # fewer outputs. If they have as many, using the wider one leaves the smaller result.
        if right.shape[1] == left.shape[1]:
            starts_with_right = right.shape[-1] >= left.shape[-1]
        else:
            starts_with_right = right.shape[1] < left.shape[1]
        if starts_with_right:
            return (left * _times_matrix(right, change.mT)).sum((2, 3)).flatten()
        return (_times_matrix(left, change) * right).sum((2, 3)).flatten()

    def add_transposed(self, rows: Tensor, out: Tensor) -> None:
        """Add Jᵀu to the vector `out`, for u of shape (samples, outputs, 1, 1)."""
        left, right = self
        if left.shape[1] == right.shape[1]:
            # Either factor can take u, and the narrower one costs less.
            if left.shape[-1] < right.shape[-1]:
                left = left * rows
            else:
                right = right * rows
        elif right.shape[1] == 1:
            left = (left * rows).sum(1, keepdim=True)
        else:
            right = (right * rows).sum(1, keepdim=True)
        out.view(left.shape[-1], -1).addmm_(left.flatten(0, 2).mT, right.flatten(0, 2))

    def add_squares(self, out: Tensor) -> None:
        """Add the columns' squared norms to `out`, without the cross terms between positions."""
        left = self.left.square()
        right = self.right.square()
        if left.shape[1] != right.shape[1]:
            left = left.sum(1, keepdim=True)
            right = right.sum(1, keepdim=True)
        out.view(self.widths).addmm_(left.flatten(0, 2).mT, right.flatten(0, 2))

    def dense(self, matrices: int) -> Tensor:
        """The rows, as (samples × outputs, entries of the weight).

        Args:
            matrices: how many matrices the weight consists of. Their factors lie side by side.
        """
        # Each becomes (samples, outputs, matrices, positions, width).
        left = self.left.unflatten(-1, (matrices, -1)).transpose(2, 3)
        right = self.right.unflatten(-1, (matrices, -1)).transpose(2, 3)
        has_one_position = right.shape[3] == 1
        products = left.mT * right if has_one_position else left.mT @ right
        return products.flatten(2).flatten(0, 1)

    def write(self, out: Tensor) -> None:
        """Write the rows into `out`, of shape (samples, outputs, entries of W)."""
        left = self.left.mT
        right = self.right
        out = out.unflatten(-1, (left.shape[-2], -1))
        positions = right.shape[-2]
        if positions != 1:
            out.copy_(left @ right)
            return
        if out.stride(0) == 1 and min(out.shape[-2:]) > 1:
            # `out` has the samples innermost in memory. Let the factors be read in that order too.
            left = _with_samples_innermost(left)
            right = _with_samples_innermost(right)
        torch.mul(left, right, out=out)


def _times_matrix(factor: Tensor, matrix: Tensor) -> Tensor:
    """factor @ matrix in one product. For some strides torch would make one for each sample."""
    return (factor.flatten(0, 2) @ matrix).view(*factor.shape[:3], matrix.shape[1])


def _with_samples_innermost(factor: Tensor) -> Tensor:
    return factor.movedim(0, -1).contiguous().movedim(-1, 0)


def joined(uses: list[Factors]) -> Factors:
    """The sum of several uses of one parameter, which is one use with all their positions."""
    if len(uses) == 1:
        return uses[0]
    left = _join_positions([use.left for use in uses])
    right = _join_positions([use.right for use in uses])
    return Factors(left, right)


def _join_positions(factors: list[Tensor]) -> Tensor:
    outputs = max(factor.shape[1] for factor in factors)
    return torch.cat([factor.expand(-1, outputs, -1, -1) for factor in factors], 2)
