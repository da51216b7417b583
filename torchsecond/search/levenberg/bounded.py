"""The damped step within bounds.

With the gradient g, the Gauss-Newton matrix G and the damping D, it approximately minimises
gᵀv + vᵀ(G + D)v/2 subject to lower ≤ x + v ≤ upper:

1. Solve (G + D)v = −g for the *free* coordinates, which the gradient does not press on a bound.
2. Pin each coordinate that would leave its bounds to the bound that it crosses.
3. Solve again for those that are still free, given the pinned ones' moves, and go back to 2.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.protocol import Solver
from torchsecond.objective.penalties import Box

# Each round costs a factorisation. Whatever is still outside after these is clamped.
_MAX_PINNING_ROUNDS = 4


class DampedStep(NamedTuple):
    """The solution of the damped system."""

    velocity: Tensor
    """The whole step v, before `lr` and any acceleration."""
    solver: Solver
    """The factorisation that gave it, on the coordinates that were left free."""


def damped_step(
    matrix: GaussNewtonMatrix, damping: Tensor | float, rough: bool
) -> DampedStep | None:
    """The step from the matrix's point, or None if the system cannot be factored at this damping.

    Args:
        damping: the diagonal of D, with an entry per parameter, or one number for all.
        rough: two digits of the step are enough, so it may be solved for in a lower precision.
    """
    start = matrix.point
    box = matrix.objective.penalties.box
    free = matrix.free_coordinates()
    solver = matrix.solver(damping, free, rough)
    if solver is None:
        return None
    velocity = solver()
    if box is None or free is None:
        return DampedStep(velocity, solver)

    move_bounds = Box(box.lower - start.x, box.upper - start.x)
    for _ in range(_MAX_PINNING_ROUNDS):
        clamped = velocity.clamp(*move_bounds)
        if torch.equal(clamped, velocity):
            break
        free = free & (clamped == velocity)
        narrower_solver = matrix.solver(damping, free)
        if narrower_solver is None:
            break
        solver = narrower_solver
        pinned_move = clamped * ~free
        # The solver is given the model's gradient after the pinned coordinates have moved.
        velocity = pinned_move + solver(start.gradient + matrix.product(pinned_move))
    return DampedStep(velocity.clamp(*move_bounds), solver)


def destination(x: Tensor, move: Tensor, box: Box | None) -> Tensor:
    """x + move, but exactly on any bound that the move reaches.

    The plain sum would not do, as x + (bound − x) may round to either side of the bound.
    """
    if box is None:
        return x + move
    end = (x + move).clamp(*box)
    end = torch.where(move >= box.upper - x, box.upper, end)
    return torch.where(move <= box.lower - x, box.lower, end)
