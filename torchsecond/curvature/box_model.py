"""Minimises the L-BFGS model over a box, as L-BFGS-B does (Byrd, Lu, Nocedal and Zhu 1995).

Departures from the paper: all segments of the Cauchy search are examined at once, by running sums, and
the subspace step is projected, as Morales and Nocedal (2011) advise.
"""

import math

import torch
from torch import Tensor

from torchsecond.curvature.limited_memory import LimitedMemory

# With more coordinates than this, leaving out those that never stop is worth a wait for the device.
_WORTH_COUNTING = 2**14


class BoxModel:
    """The model γgᵀs + sᵀ(I − WᵀK⁻¹W)s/2: the usual one times γ, so that it is in units of x alone."""

    def __init__(self, pairs: LimitedMemory, gradient: Tensor) -> None:
        self.gamma = pairs.state["gamma"]
        self.basis, self.middle = pairs.direct_form()
        self.gradient = self.gamma * gradient
        self._factor = torch.linalg.lu_factor_ex(self.middle)[:2]

    def _middle_solve(self, columns: Tensor) -> Tensor:
        return torch.linalg.lu_solve(*self._factor, columns)

    def _product(self, vector: Tensor) -> Tensor:
        return vector - self._middle_solve(self.basis @ vector[:, None])[:, 0] @ self.basis

    def product(self, vector: Tensor) -> Tensor:
        """Bv."""
        return self._product(vector) / self.gamma

    def step(self, lower: Tensor, upper: Tensor) -> Tensor:
        """A step between `lower` and `upper`, which are measured from the current point."""
        cauchy = self._cauchy_step(lower, upper)
        free = (cauchy > lower) & (cauchy < upper)
        residual = (self.gradient + self._product(cauchy)) * free
        basis = self.basis * free
        inner = torch.linalg.solve_ex(self.middle - basis @ basis.mT, basis @ residual).result
        move = -(residual + inner @ basis)
        projected = (cauchy + move).clamp(lower, upper)
        room = (torch.where(move > 0, upper, lower) - cauchy) / move
        truncated = cauchy + move * room.masked_fill(move == 0, 1).min().clamp(0, 1)
        after_projection, after_truncation, at_cauchy = (
            self.gradient @ step + step @ self._product(step) / 2
            for step in (projected, truncated, cauchy)
        )
        # Projection fixes many coordinates at once, but may undo the decrease.
        cautious = torch.where(after_truncation <= at_cauchy, truncated, cauchy)
        return torch.where(after_projection <= at_cauchy, projected, cautious)

    def _cauchy_step(self, lower: Tensor, upper: Tensor) -> Tensor:
        """The first local minimiser of the model along the projected steepest-descent path."""
        walls = torch.where(self.gradient < 0, upper, lower)
        direction = torch.where(walls == 0, 0, -self.gradient)
        arrivals = (walls / direction).masked_fill(direction == 0, math.inf)
        times, stopping = arrivals.sort()
        if len(times) > _WORTH_COUNTING:
            times = times[: int(times.isfinite().sum())]
            stopping = stopping[: len(times)]
        endless = direction.index_fill(0, stopping, 0)

        def still_moving(each: Tensor, rest: Tensor) -> Tensor:
            """Per segment, the sum over the coordinates that have yet to stop."""
            return torch.cat([each, rest[..., None]], -1).flip(-1).cumsum(-1).flip(-1)

        columns = self.basis[:, stopping]
        speed = still_moving(direction[stopping].square(), endless @ endless)
        heading = still_moving(columns * direction[stopping], self.basis @ endless)
        stopped = torch.nn.functional.pad(columns * walls[stopping], (1, 0)).cumsum(1)
        weights = self._middle_solve(heading)
        curvature = torch.maximum(
            speed - (weights * heading).sum(0), torch.finfo(speed.dtype).eps * speed
        )
        minimisers = ((speed + (weights * stopped).sum(0)) / curvature).nan_to_num(0)
        starts = torch.cat([times.new_zeros(1), times])
        ends = torch.cat([times, times.new_full((1,), math.inf)])
        time = torch.where(minimisers < ends, torch.maximum(minimisers, starts), math.inf).min()
        return torch.where(arrivals <= time, walls, time * direction)
