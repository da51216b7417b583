"""The L-BFGS matrix in compact form (Byrd, Nocedal and Schnabel 1994).

With the pairs as rows of S and Y, and T the inverse of the upper triangle of SYᵀ,

    H = γ·(I − SᵀTᵀY)(I − YᵀTS) + SᵀTᵀDTS.

Departures from the paper: the product stays factored, which needs no YYᵀ and so cannot overflow; and T
itself is updated, so that the ring of pairs is never reordered and no system is solved.
"""

import math
from typing import Any

import torch
from torch import Tensor

from torchsecond.linalg.vectors import binary_scale, read

# Powell (1978) keeps sᵀy at or above this share of sᵀBs.
_POWELL_SHARE = 0.2


def powell_weight(measured: float, modelled: float) -> float:
    """The share of y in the blend with Bs, given sᵀy and sᵀBs."""
    if measured >= _POWELL_SHARE * modelled:
        return 1.0
    return (1 - _POWELL_SHARE) * modelled / (modelled - measured)


class LimitedMemory:
    """A view of the pairs kept in `state`. Each y is stored divided by its own unit."""

    def __init__(self, state: dict[str, Any], capacity: int) -> None:
        self.state = state
        self.capacity = capacity
        if "S" in state and state["T"].shape[0] != capacity:
            del state["S"]
        self.count: int = state["S"].shape[0] if "S" in state else 0

    def __len__(self) -> int:
        return self.count

    def _small_factors(self) -> tuple[Tensor, Tensor]:
        """T and D, for the pairs in use."""
        inverse, diagonal, count = self.state["T"], self.state["D"], self.count
        return (
            (inverse, diagonal)
            if count == self.capacity
            else (inverse[:count, :count], diagonal[:count])
        )

    def project(self, vector: Tensor) -> Tensor:
        """Sv: one of the four passes of `solve`, which callers may already have made."""
        return self.state["S"].mv(vector)

    def solve(self, vector: Tensor, projection: Tensor | None = None, sign: float = 1) -> Tensor:
        """±Hv, reading S and Y twice each."""
        steps, changes, gamma = self.state["S"], self.state["Y"], self.state["gamma"]
        inverse, diagonal = self._small_factors()
        weights = inverse.mv(self.project(vector) if projection is None else projection)
        result = vector.addmv(changes.t(), weights, beta=gamma, alpha=-gamma)
        correction = (diagonal * weights).addmv_(changes, result, alpha=-1)
        return result.addmv_(steps.t(), inverse.t().mv(correction), beta=sign, alpha=sign)

    def update(
        self, step: Tensor, change: Tensor, size: float, cross: Tensor | None = None
    ) -> int | None:
        """Add the pair (s, y) if its curvature is positive. Returns the slot that it took.

        Args:
            change: y, which may be overwritten.
            size: about the size of y's entries.
            cross: Sy, if known.
        """
        limits, unit = torch.finfo(step.dtype), 1.0
        if not limits.tiny**0.25 < size < limits.max**0.25:
            change /= (unit := binary_scale(size))
        curvature, change_square, step_square = read(
            step.dot(change), change.dot(change), step.dot(step)
        )
        least = max(limits.eps * math.sqrt(change_square * step_square), limits.tiny / limits.eps)
        if not (least < curvature < math.inf and change_square > 0):
            return None
        state = self.state
        if self.count == 0:
            state.update(S=step.new_empty(0, len(step)), Y=step.new_empty(0, len(step)), added=0)
            state.update(
                T=step.new_zeros(self.capacity, self.capacity), D=step.new_zeros(self.capacity)
            )
        slot = state["added"] % self.capacity
        # The oldest pair is first in the triangle, so dropping it leaves the rest of the inverse as it is.
        row = state["T"][slot].zero_()
        if self.count:
            column = self._small_factors()[0].mv(self.project(change) if cross is None else cross)
            torch.mul(
                column,
                -1 / curvature / (1 if cross is None else unit),
                out=state["T"][: self.count, slot],
            )
        row[slot].fill_(1 / curvature)
        if slot == self.count:
            self.count += 1
            for rows in (state["S"], state["Y"]):
                # Room for all pairs is reserved once; the tensor shows only the rows in use.
                rows.resize_(self.capacity, len(step)).resize_(self.count, len(step))
        state["S"][slot], state["Y"][slot] = step, change
        state["D"][slot].fill_(curvature / unit)
        state.update(gamma=curvature / change_square / unit, added=state["added"] + 1)
        return slot

    def direct_form(self) -> tuple[Tensor, Tensor]:
        """W and K such that γB = I − WᵀK⁻¹W, with rows scaled to keep K well conditioned."""
        state, count = self.state, len(self)
        order = (torch.arange(count, device=state["S"].device) + state["added"]) % count
        steps, changes = state["S"][order], state["Y"][order]
        curvatures = (steps * changes).sum(1)
        # D is sᵀy over the unit squared, and `curvatures` is sᵀy over the unit.
        changes *= (curvatures * (state["gamma"] / state["D"][order]))[:, None]
        lengths = steps.norm(dim=1, keepdim=True)
        steps /= lengths
        changes /= lengths
        cross = steps @ changes.mT
        lower = cross.tril(-1)
        middle = torch.cat(
            [
                torch.cat([-cross.diagonal().diag(), lower.mT], 1),
                torch.cat([lower, steps @ steps.mT], 1),
            ]
        )
        return torch.cat([changes, steps]), middle
