"""The L-BFGS matrix in compact form (Byrd, Nocedal and Schnabel 1994).

A *pair* is a step s and the change y of the gradient over that step. Let the latest pairs be the
rows of S and Y, oldest first. Let T be the inverse of the upper triangle of SYᵀ, D the diagonal of
SYᵀ, and γ = sᵀy/yᵀy for the newest pair. BFGS updates of γI by those pairs give the inverse Hessian

    H = γ·(I − SᵀTᵀY)(I − YᵀTS) + SᵀTᵀDTS.

B is the inverse of H. There are three departures from the paper:

- The product stays factored. So it needs no YYᵀ, which could overflow.
- T itself is updated, so no system is solved. The pairs lie in a ring buffer, where a new one takes
  the *slot* of the oldest. T's rows and columns are in the same order, so nothing is ever moved.
- A very large or small y is stored divided by a power of two, its *unit*. The formula for H still
  holds, if T is formed from the stored rows and D's entry is sᵀy/unit².
"""

import math

import torch
from torch import Tensor

from torchsecond.linalg.vectors import binary_scale, read
from torchsecond.records import StateView

# Powell (1978) keeps sᵀy at or above this share of sᵀBs.
_POWELL_SHARE = 0.2
# y is stored unscaled while its entries lie between this power of the dtype's least and largest
# numbers. Their squares then span only half of the range of exponents, so sums of them are safe.
_UNSCALED_RANGE_POWER = 0.25


def powell_weight(measured: float, modelled: float) -> float:
    """The θ of Powell's damping, y ← θy + (1 − θ)Bs, given sᵀy (measured) and sᵀBs (modelled)."""
    if measured >= _POWELL_SHARE * modelled:
        return 1.0
    return (1 - _POWELL_SHARE) * modelled / (modelled - measured)


class LimitedMemory(StateView):
    """The latest pairs, and the matrix that they define. Its length is their number.

    The attributes from `S` to `added` are the entries of a dictionary, and their names are keys in
    checkpoints. They mean nothing while there are no pairs.

    Args:
        entries: that dictionary, usually one of a method's `Memory`. It is updated in place.
        capacity: the most pairs to keep. Pairs that were kept under another capacity are dropped.
    """

    # `capacity` and `count` are declared here so that they stay out of the dictionary.
    __slots__ = ("capacity", "count")

    S: Tensor
    """(pairs, n). It is absent while there are no pairs."""
    Y: Tensor
    """(pairs, n), with each row divided by its unit."""
    T: Tensor
    """(capacity, capacity)."""
    D: Tensor
    """The diagonal, as (capacity,)."""
    gamma: float
    """γ."""
    added: int
    """How many pairs have been added, including those since dropped."""

    def __init__(self, entries: dict[str, object], capacity: int) -> None:
        super().__init__(entries)
        self.capacity = capacity
        self.count = 0
        if "S" not in entries:
            return
        if self.T.shape[0] == capacity:
            self.count = self.S.shape[0]
        else:
            del self.S

    def __len__(self) -> int:
        return self.count

    def _small_factors(self) -> tuple[Tensor, Tensor]:
        """T and D, for the slots in use."""
        count = self.count
        if count == self.capacity:
            return self.T, self.D
        return self.T[:count, :count], self.D[:count]

    def project(self, vector: Tensor) -> Tensor:
        """Sv, as (pairs,)."""
        return self.S.mv(vector)

    def solve(self, vector: Tensor, projection: Tensor | None = None, sign: float = 1) -> Tensor:
        """sign·Hv, as (n,). It reads S and Y twice each.

        Args:
            projection: Sv, if the caller has it, which saves one pass over S.
            sign: any factor on the result.
        """
        inverse_triangle, diagonal = self._small_factors()
        if projection is None:
            projection = self.project(vector)
        # With a = TSv and q = γ(v − Yᵀa), Hv = q + SᵀTᵀ(Da − Yq).
        a = inverse_triangle.mv(projection)
        q = vector.addmv(self.Y.t(), a, beta=self.gamma, alpha=-self.gamma)
        correction = (diagonal * a).addmv_(self.Y, q, alpha=-1)
        return q.addmv_(self.S.t(), inverse_triangle.t().mv(correction), beta=sign, alpha=sign)

    def update(
        self, step: Tensor, change: Tensor, size: float, cross: Tensor | None = None
    ) -> int | None:
        """Add a pair and return its slot; or return None, if sᵀy is not clearly positive.

        Args:
            step: s, as (n,).
            change: y, as (n,). It may be overwritten.
            size: about the size of y's entries.
            cross: Sy for the pairs so far, if the caller has it.
        """
        limits = torch.finfo(step.dtype)
        unit = 1.0
        if not limits.tiny**_UNSCALED_RANGE_POWER < size < limits.max**_UNSCALED_RANGE_POWER:
            unit = binary_scale(size)
            change /= unit
        curvature, change_square, step_square = read(
            step.dot(change), change.dot(change), step.dot(step)
        )
        # sᵀy must exceed its own rounding, and be far enough from underflow to be inverted.
        rounding = limits.eps * math.sqrt(change_square * step_square)
        min_curvature = max(rounding, limits.tiny / limits.eps)
        if not (min_curvature < curvature < math.inf and change_square > 0):
            return None

        if self.count == 0:
            self._start_history(step)
        slot = self.added % self.capacity
        self._update_inverse_triangle(slot, change, curvature, cross, unit)
        if slot == self.count:  # The buffer is not full yet.
            self.count += 1
            for rows in (self.S, self.Y):
                # The first resize reserves room for all pairs, once. The second keeps that storage
                # but shows only the rows in use.
                rows.resize_(self.capacity, len(step)).resize_(self.count, len(step))
        self.S[slot] = step
        self.Y[slot] = change
        self.D[slot].fill_(curvature / unit)
        self.gamma = curvature / change_square / unit
        self.added += 1
        return slot

    def _start_history(self, like: Tensor) -> None:
        self.S = like.new_empty(0, len(like))
        self.Y = like.new_empty(0, len(like))
        self.added = 0
        self.T = like.new_zeros(self.capacity, self.capacity)
        self.D = like.new_zeros(self.capacity)

    def _update_inverse_triangle(
        self, slot: int, change: Tensor, curvature: float, cross: Tensor | None, unit: float
    ) -> None:
        """Give T the new pair's column, −TSy/sᵀy, and its diagonal entry, 1/sᵀy.

        `change` and `curvature` have been divided by `unit`, but `cross` has not.
        """
        # The oldest pair comes first in the triangle. So dropping it only clears its row of T.
        row = self.T[slot].zero_()
        if self.count > 0:
            inverse_triangle, _ = self._small_factors()
            factor = -1 / curvature
            if cross is None:
                cross = self.project(change)
            else:
                factor /= unit
            torch.mul(inverse_triangle.mv(cross), factor, out=self.T[: self.count, slot])
        row[slot].fill_(1 / curvature)

    def direct_form(self) -> tuple[Tensor, Tensor]:
        """W, as (2·pairs, n), and K, as (2·pairs, 2·pairs), such that γB = I − WᵀK⁻¹W.

        With E the diagonal of γSYᵀ and L its strict lower triangle,

            W = [γY]      K = [−E   Lᵀ ]
                [ S]          [ L   SSᵀ].

        Each pair is first divided by ‖s‖, which leaves B as it is and keeps K well conditioned.
        """
        count = self.count
        # The oldest pair is in slot `added` mod `count`, which is 0 until the buffer is full.
        oldest_first = (torch.arange(count, device=self.S.device) + self.added) % count
        steps = self.S[oldest_first]
        changes = self.Y[oldest_first]
        # `curvatures` is sᵀy/unit and D is sᵀy/unit². Their ratio restores each y's unit.
        curvatures = (steps * changes).sum(1)
        changes *= (curvatures * (self.gamma / self.D[oldest_first]))[:, None]
        lengths = steps.norm(dim=1, keepdim=True)
        steps /= lengths
        changes /= lengths

        cross = steps @ changes.mT
        lower = cross.tril(-1)
        top = torch.cat([-cross.diagonal().diag(), lower.mT], 1)
        bottom = torch.cat([lower, steps @ steps.mT], 1)
        middle = torch.cat([top, bottom])
        return torch.cat([changes, steps]), middle
