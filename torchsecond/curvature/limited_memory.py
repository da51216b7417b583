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
        if "S" in state and len(state["T"]) != capacity:
            del state["S"]

    def __len__(self) -> int:
        return len(self.state.get("S", ()))

    def project(self, vector: Tensor) -> Tensor:
        """Sv: one of the four passes of `solve`, which callers may already have made."""
        return self.state["S"] @ vector

    def solve(self, vector: Tensor, projection: Tensor | None = None) -> Tensor:
        """Hv, reading S and Y twice each."""
        state, count = self.state, len(self)
        steps, changes, inverse = state["S"], state["Y"], state["T"][:count, :count]
        weights = inverse @ (self.project(vector) if projection is None else projection)
        result = torch.addmv(vector, changes.mT, weights, alpha=-1).mul_(state["gamma"])
        correction = torch.addmv(state["D"][:count] * weights, changes, result, alpha=-1)
        return result.addmv_(steps.mT, correction @ inverse)

    def update(self, step: Tensor, change: Tensor, size: float, cross: Tensor | None = None) -> int | None:
        """Add the pair (s, y) if its curvature is positive. Returns the slot that it took.

        Args:
            size: about the size of y's entries.
            cross: Sy, if known.
        """
        unit = binary_scale(size)
        change = change / unit
        curvature, change_square, step_square = read(step @ change, change @ change, step @ step)
        limits = torch.finfo(step.dtype)
        if (
            not max(limits.eps * math.sqrt(change_square * step_square), limits.tiny / limits.eps)
            < curvature
            < math.inf
        ):
            return None
        state, count = self.state, len(self)
        if count == 0:
            state.update(S=step.new_empty(0, len(step)), Y=step.new_empty(0, len(step)), added=0)
            state.update(T=step.new_zeros(self.capacity, self.capacity), D=step.new_zeros(self.capacity))
        slot = state["added"] % self.capacity
        inverse = state["T"]
        # The oldest pair is first in the triangle, so dropping it leaves the rest of the inverse as it is.
        inverse[slot].zero_()
        if count:
            cross = self.project(change) / -curvature if cross is None else cross / (-curvature * unit)
            inverse[:count, slot] = inverse[:count, :count] @ cross
        inverse[slot, slot] = 1 / curvature
        for rows, row in ((state["S"], step), (state["Y"], change)):
            if slot >= len(rows):
                # Room for all pairs is reserved once; the tensor shows only the rows in use.
                rows.resize_(self.capacity, len(step)).resize_(slot + 1, len(step))
            rows[slot] = row
        state["D"][slot] = curvature / unit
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
            [torch.cat([-cross.diagonal().diag(), lower.mT], 1), torch.cat([lower, steps @ steps.mT], 1)]
        )
        return torch.cat([changes, steps]), middle
