"""The damped step within bounds: a coordinate that would leave them is pinned, and the rest are solved for again."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.protocol import Solver
from torchsecond.objective.penalties import Box

# Each round costs a factorisation. Whatever is still outside after these is clamped.
_MAX_PINNING_ROUNDS = 4


class DampedStep(NamedTuple):
    velocity: Tensor
    """The whole step, before `lr` and any acceleration."""
    solver: Solver
    """The factorisation that gave it, on the coordinates that were left free."""


def damped_step(
    matrix: GaussNewtonMatrix, damping: Tensor | float, rough: bool
) -> DampedStep | None:
    """Minimise gᵀv + vᵀ(G + diag(damping))v/2 within the bounds. None if that needs more damping.

    Args:
        rough: two digits of the step are enough.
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

    limits = Box(box.lower - start.x, box.upper - start.x)
    for _ in range(_MAX_PINNING_ROUNDS):
        clamped = velocity.clamp(*limits)
        if torch.equal(clamped, velocity):
            break
        free = free & (clamped == velocity)
        narrower_solver = matrix.solver(damping, free)
        if narrower_solver is None:
            break
        solver = narrower_solver
        pinned = clamped * ~free
        velocity = pinned + solver(start.gradient + matrix.product(pinned))
    return DampedStep(velocity.clamp(*limits), solver)


def destination(x: Tensor, move: Tensor, box: Box | None) -> Tensor:
    """x + move, but exactly on any bound that the move reaches: x + (bound − x) may round to either side of it."""
    if box is None:
        return x + move
    inside = (x + move).clamp(*box)
    inside = torch.where(move >= box.upper - x, box.upper, inside)
    return torch.where(move <= box.lower - x, box.lower, inside)
