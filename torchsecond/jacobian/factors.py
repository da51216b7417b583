"""A block of J as outer products: each row is the sum, over the rows that it owns at a site, of G ⊗ A."""

from typing import NamedTuple

import torch
from torch import Tensor


class Factors(NamedTuple):
    """Jacobian rows as Σₜ left ⊗ right. Each is (samples, outputs or 1, positions t, width)."""

    left: Tensor
    right: Tensor

    @property
    def left_identity(self) -> tuple[object, ...]:
        """Equal for the factors of a weight and of its bias, which share G."""
        return self.left.data_ptr(), self.left.shape, self.left.stride(), self.right.shape[:3]

    @property
    def widths(self) -> tuple[int, int]:
        return self.left.shape[-1], self.right.shape[-1]

    def of_rows(self, samples: Tensor, outputs: Tensor) -> "Factors":
        """The rows at these pairs of indices, each as a sample with one output."""
        left, right = (factor[samples, outputs % factor.shape[1]][:, None] for factor in self)
        return Factors(left, right)

    def of_samples(self, samples: slice) -> "Factors":
        return Factors(self.left[samples], self.right[samples])

    def compacted(self) -> "Factors":
        """The same rows, with the sum over positions carried out if that leaves fewer numbers."""
        samples, _, _, left_width = self.left.shape
        outputs = max(self.left.shape[1], self.right.shape[1])
        if (
            samples * outputs * left_width * self.right.shape[-1]
            >= self.left.numel() + self.right.numel()
        ):
            return self
        rows = (self.left.mT @ self.right).view(samples, outputs, 1, -1)
        return Factors(rows, rows.new_ones(samples, 1, 1, 1))

    def times(self, vector: Tensor) -> Tensor:
        """Jv. The matrix product takes the factor that has fewer outputs, or else the wider one."""
        left, right = self
        matrix = vector.view(self.widths)
        if (right.shape[1], left.shape[-1]) <= (left.shape[1], right.shape[-1]):
            return (left * (right @ matrix.mT)).sum((2, 3)).flatten()
        return ((left @ matrix) * right).sum((2, 3)).flatten()

    def add_transposed(self, rows: Tensor, out: Tensor) -> None:
        """Add Jᵀu to `out`, for u of shape (samples, outputs, 1, 1)."""
        left, right = self
        if left.shape[1] == right.shape[1]:
            left, right = (
                (left * rows, right) if left.shape[-1] < right.shape[-1] else (left, right * rows)
            )
        elif right.shape[1] == 1:
            left = (left * rows).sum(1, keepdim=True)
        else:
            right = (right * rows).sum(1, keepdim=True)
        out.view(left.shape[-1], -1).addmm_(left.flatten(0, 2).mT, right.flatten(0, 2))

    def add_squares(self, out: Tensor) -> None:
        """Add the columns' squared norms to `out`, but for the cross terms between positions."""
        left, right = self.left.square(), self.right.square()
        if left.shape[1] != right.shape[1]:
            left, right = left.sum(1, keepdim=True), right.sum(1, keepdim=True)
        out.view(self.widths).addmm_(left.flatten(0, 2).mT, right.flatten(0, 2))

    def dense(self, matrices: int) -> Tensor:
        """The rows, for a weight of this many matrices whose factors lie side by side."""
        left, right = (factor.unflatten(-1, (matrices, -1)).transpose(2, 3) for factor in self)
        return (
            (left.mT * right if right.shape[3] == 1 else left.mT @ right).flatten(2).flatten(0, 1)
        )

    def write(self, out: Tensor) -> None:
        """Fill `out`, of shape (samples, outputs, parameter entries), with the rows themselves."""
        left, right = self.left.mT, self.right
        out = out.unflatten(-1, (left.shape[-2], -1))
        if right.shape[-2] == 1:
            if out.stride(0) == 1 and min(out.shape[-2:]) > 1:
                left, right = (
                    factor.movedim(0, -1).contiguous().movedim(-1, 0) for factor in (left, right)
                )
            torch.mul(left, right, out=out)
        else:
            out.copy_(left @ right)


def joined(uses: list[Factors]) -> Factors:
    """Several uses of a parameter, as more positions of one."""
    if len(uses) == 1:
        return uses[0]

    def join(parts: tuple[Tensor, ...]) -> Tensor:
        return torch.cat(
            [part.expand(-1, max(other.shape[1] for other in parts), -1, -1) for part in parts], 2
        )

    return Factors(*map(join, zip(*uses)))
