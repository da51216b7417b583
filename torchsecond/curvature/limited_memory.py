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
from typing import Any, TypedDict, cast

import torch
from torch import Tensor

from torchsecond.linalg.vectors import binary_scale, read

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


class PairHistory(TypedDict, total=False):
    """The entries that `LimitedMemory` keeps in a method's memory. Checkpoints hold these keys."""

    S: Tensor
    """(pairs, n). Without this key there are no pairs, and the other entries mean nothing."""
    Y: Tensor
    """(pairs, n), with each row divided by its unit."""
    T: Tensor
    """(capacity, capacity)."""
    D: Tensor
    """The diagonal, as (capacity,)."""
    gamma: float
    added: int
    """How many pairs have been added, including those since dropped."""


class LimitedMemory:
    """Reads and updates the pairs in `state`. Its length is their number.

    Args:
        state: one of a method's dictionaries of memory, which gets the entries of `PairHistory`.
        capacity: the most pairs to keep. Pairs that were kept under another capacity are dropped.
    """

    def __init__(self, state: dict[str, Any], capacity: int) -> None:
        self.state = cast(PairHistory, state)
        self.capacity = capacity
        if "S" in self.state and self.state["T"].shape[0] != capacity:
            del self.state["S"]
        self.count: int = self.state["S"].shape[0] if "S" in self.state else 0

    def __len__(self) -> int:
        return self.count

    def _small_factors(self) -> tuple[Tensor, Tensor]:
        """T and D, for the slots in use."""
        count = self.count
        if count == self.capacity:
            return self.state["T"], self.state["D"]
        return self.state["T"][:count, :count], self.state["D"][:count]

    def project(self, vector: Tensor) -> Tensor:
        """Sv, as (pairs,)."""
        return self.state["S"].mv(vector)

    def solve(self, vector: Tensor, projection: Tensor | None = None, sign: float = 1) -> Tensor:
        """sign·Hv, as (n,). It reads S and Y twice each.

        Args:
            projection: Sv, if the caller has it, which saves one pass over S.
            sign: any factor on the result.
        """
        steps = self.state["S"]
        changes = self.state["Y"]
        gamma = self.state["gamma"]
        inverse_triangle, diagonal = self._small_factors()
        if projection is None:
            projection = self.project(vector)
        # With a = TSv and q = γ(v − Yᵀa), Hv = q + SᵀTᵀ(Da − Yq).
        a = inverse_triangle.mv(projection)
        q = vector.addmv(changes.t(), a, beta=gamma, alpha=-gamma)
        correction = (diagonal * a).addmv_(changes, q, alpha=-1)
        return q.addmv_(steps.t(), inverse_triangle.t().mv(correction), beta=sign, alpha=sign)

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

        state = self.state
        if self.count == 0:
            self._start_history(step)
        slot = state["added"] % self.capacity
        self._update_inverse_triangle(slot, change, curvature, cross, unit)
        if slot == self.count:
            self.count += 1
            for rows in (state["S"], state["Y"]):
                # The first resize reserves room for all pairs, once. The second keeps that storage
                # but shows only the rows in use.
                rows.resize_(self.capacity, len(step)).resize_(self.count, len(step))
        state["S"][slot] = step
        state["Y"][slot] = change
        state["D"][slot].fill_(curvature / unit)
        state["gamma"] = curvature / change_square / unit
        state["added"] += 1
        return slot

    def _start_history(self, like: Tensor) -> None:
        state = self.state
        state["S"] = like.new_empty(0, len(like))
        state["Y"] = like.new_empty(0, len(like))
        state["added"] = 0
        state["T"] = like.new_zeros(self.capacity, self.capacity)
        state["D"] = like.new_zeros(self.capacity)

    def _update_inverse_triangle(
        self, slot: int, change: Tensor, curvature: float, cross: Tensor | None, unit: float
    ) -> None:
        """Give T the new pair's column, −TSy/sᵀy, and its diagonal entry, 1/sᵀy.

        `change` and `curvature` have been divided by `unit`, but `cross` has not.
        """
        # The oldest pair comes first in the triangle. So dropping it only clears its row of T.
        row = self.state["T"][slot].zero_()
        if self.count > 0:
            inverse_triangle, _ = self._small_factors()
            factor = -1 / curvature
            if cross is None:
                cross = self.project(change)
            else:
                factor /= unit
            torch.mul(inverse_triangle.mv(cross), factor, out=self.state["T"][: self.count, slot])
        row[slot].fill_(1 / curvature)

    def direct_form(self) -> tuple[Tensor, Tensor]:
        """W, as (2·pairs, n), and K, as (2·pairs, 2·pairs), such that γB = I − WᵀK⁻¹W.

        With E the diagonal of γSYᵀ and L its strict lower triangle,

            W = [γY]      K = [−E   Lᵀ ]
                [ S]          [ L   SSᵀ].

        Each pair is first divided by ‖s‖, which leaves B as it is and keeps K well conditioned.
        """
        state = self.state
        count = self.count
        oldest_first = (torch.arange(count, device=state["S"].device) + state["added"]) % count
        steps = state["S"][oldest_first]
        changes = state["Y"][oldest_first]
        # `curvatures` is sᵀy/unit and D is sᵀy/unit². Their ratio restores each y's unit.
        curvatures = (steps * changes).sum(1)
        changes *= (curvatures * (state["gamma"] / state["D"][oldest_first]))[:, None]
        lengths = steps.norm(dim=1, keepdim=True)
        steps /= lengths
        changes /= lengths

        cross = steps @ changes.mT
        lower = cross.tril(-1)
        top = torch.cat([-cross.diagonal().diag(), lower.mT], 1)
        bottom = torch.cat([lower, steps @ steps.mT], 1)
        middle = torch.cat([top, bottom])
        return torch.cat([changes, steps]), middle
