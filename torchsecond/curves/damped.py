"""The damped Gauss-Newton step of each fit, within its bounds.

With the gradient g, the Gauss-Newton matrix G and the damping D = λ·diag(scale), the step v solves
(G + D)v = −g in the parameters that no bound holds.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.batch.bounds import Bounds
from torchsecond.linalg.rounding import PARAMETER_ERROR_ROUNDINGS


class Quadratic(NamedTuple):
    """Each fit's model of its loss: at `params + v`, about loss + gᵀv + vᵀGv/2."""

    params: Tensor
    """(fits, P)."""
    loss: Tensor
    """(fits,)."""
    noise: Tensor
    """(fits,): the rounding in the loss."""
    gradient: Tensor
    """g, as (fits, P)."""
    matrix: Tensor
    """G, as (fits, P, P)."""

    @property
    def diagonal(self) -> Tensor:
        return self.matrix.diagonal(0, 1, 2)

    def times(self, move: Tensor) -> Tensor:
        return torch.linalg.vecdot(self.matrix, move.unsqueeze(1))

    def predicted_decrease(self, move: Tensor) -> Tensor:
        mean_gradient = torch.add(self.gradient, self.times(move), alpha=0.5)
        return torch.linalg.vecdot(move, mean_gradient).neg_()


class DampedSystem:
    """G + D for each fit, factored in the units that make the scale 1.

    Args:
        scale: (fits, P).
        damping: λ, as (fits,).
    """

    def __init__(
        self,
        here: Quadratic,
        bounds: Bounds | None,
        scale: Tensor,
        damping: Tensor,
    ) -> None:
        self._here = here
        self._bounds = bounds
        self._damping = damping.unsqueeze(1)
        self._units = scale.rsqrt()
        if bounds is None:
            self._factor(self._units)
        else:
            self._factor(self._units * bounds.free(here.params, here.gradient))

    def _factor(self, free_units: Tensor) -> None:
        """`free_units` is zero for a parameter that must not move."""
        matrix = self._here.matrix * free_units.unsqueeze(1) * free_units.unsqueeze(2)
        matrix.diagonal(0, 1, 2).add_(self._damping)
        self._free_units = free_units
        self._factors, self._pivots, _ = torch.linalg.lu_factor_ex(matrix)

    def _step(self, gradient: Tensor) -> Tensor:
        """−(G + D)⁻¹·gradient in the free parameters, and zero in the others."""
        right_side = (gradient * self._free_units).unsqueeze(2)
        solution = torch.linalg.lu_solve(self._factors, self._pivots, right_side)
        return solution.squeeze(2).mul_(self._free_units).neg_()

    def target(self) -> Tensor:
        """The step's end. A parameter that would cross a bound stops there, and the rest adapt.

        With bounds this factors the system again, so `corrected` leaves such a parameter in place.
        """
        here = self._here
        target = here.params + self._step(here.gradient)
        if self._bounds is None:
            return target
        inside = self._bounds.clamp(target)
        free = (self._free_units > 0) & (inside == target)
        pinned = torch.where(free, here.params, inside)
        self._factor(self._units * free)
        gradient_when_pinned = here.gradient + here.times(pinned - here.params)
        return self._bounds.clamp(pinned + self._step(gradient_when_pinned))

    def corrected(self, target: Tensor, gradient: Tensor) -> Tensor:
        """The target, bent along a curved valley by one more solve on the same factors.

        Args:
            gradient: Jᵀr, with J from the present parameters and the residuals r from `target`.
        """
        move = target - self._here.params
        # The damped loss has the gradient Jᵀr + Dv at the target.
        correction = self._step(gradient + self._damping * move / self._units.square())
        # A correction that is long beside the move shows that the model does not hold so far out.
        is_modest = self._length(correction) <= self._length(move) / 2
        target = torch.where(is_modest, target + correction, target)
        return target if self._bounds is None else self._bounds.clamp(target)

    def _length(self, move: Tensor) -> Tensor:
        """(fits, 1), in the damping's scale."""
        return torch.linalg.vector_norm(move / self._units, dim=-1, keepdim=True)


def loss_from_rounding(params: Tensor, diagonal: Tensor) -> Tensor:
    """What rounding the parameters adds to each loss, even at its minimum. `diagonal` is G's."""
    relative_error = PARAMETER_ERROR_ROUNDINGS * torch.finfo(params.dtype).eps
    return (relative_error * params * diagonal.sqrt()).square_().sum(-1)
