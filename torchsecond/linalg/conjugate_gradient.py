"""Truncated conjugate gradients, with Steihaug's trust region (Nocedal and Wright, chapter 7)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.linalg.vectors import binary_scale, largest, read

Operator = Callable[[Tensor], Tensor]


class TruncatedSolution(NamedTuple):
    step: Tensor
    decrease: float
    """How far the model gᵀs + sᵀAs/2 falls along the step."""
    on_boundary: bool = False
    downhill: Tensor | None = None
    """A direction without positive curvature, if one ended a solve that had no radius."""
    solved: bool = False
    """Whether conjugate gradients met their tolerance."""


def conjugate_gradient(
    product: Operator,
    gradient: Tensor,
    *,
    tolerance: float,
    max_iter: int,
    radius: float = math.inf,
    preconditioner: Operator | None = None,
    guess: Tensor | None = None,
) -> TruncatedSolution:
    """Minimise gᵀs + sᵀAs/2 until the residual is `tolerance` times ‖g‖.

    The radius is Euclidean even with a preconditioner, so it keeps its meaning when that changes.
    A `guess` is minimised along first, and all later directions are kept conjugate to it (deflation).
    Each iteration reads the device once.
    """
    unit = binary_scale(largest(gradient))
    residual = gradient / -unit
    gain = 1.0 if preconditioner is None else 1 / binary_scale(largest(preconditioner(residual)))

    target = tolerance**2 * float(residual @ residual)
    step, step_square, decrease = torch.zeros_like(gradient), 0.0, 0.0
    deflation = None
    if guess is not None:
        image = product(guess := guess / binary_scale(largest(guess)))
        curvature, descent, square = read(guess @ image, residual @ guess, guess @ guess)
        length = unit * descent / curvature if 0 < curvature < math.inf else math.inf
        if length * length * square < radius * radius:
            step, step_square, decrease = (
                length * guess,
                length * length * square,
                length * unit * descent / 2,
            )
            residual, deflation = residual - image * (descent / curvature), image / curvature

    def precondition(vector: Tensor) -> Tensor:
        smoothed = vector if preconditioner is None else preconditioner(vector) * gain
        return (
            smoothed
            if guess is None or deflation is None
            else smoothed.addcmul(guess, deflation @ smoothed, value=-1)
        )

    direction = precondition(residual)
    alignment = residual @ direction
    for _ in range(max_iter):
        image = product(direction)
        bend = direction @ image
        residual = torch.addcmul(residual, image, alignment / bend, value=-1)
        smoothed = precondition(residual)
        next_alignment = residual @ smoothed
        curvature, descent, remaining, overlap, square = read(
            bend, alignment, residual @ residual, step @ direction, direction @ direction
        )
        if not (math.isfinite(curvature) and descent > 0 and square > 0):
            break
        length = unit * descent / curvature if curvature > 0 else math.inf
        if math.isinf(length) and math.isinf(radius):
            return TruncatedSolution(step, decrease, downhill=direction)
        next_square = step_square + length * (2 * overlap + length * square)
        leaves = math.isfinite(radius) and not next_square < radius * radius
        if leaves:
            room = max(radius * radius - step_square, 0.0)
            length = (math.sqrt(overlap * overlap + square * room) - overlap) / square
        step, step_square = step + length * direction, next_square
        decrease += length * (unit * descent - length * curvature / 2)
        if leaves or remaining <= target:
            return TruncatedSolution(step, decrease, on_boundary=leaves, solved=not leaves)
        direction = torch.addcmul(smoothed, direction, next_alignment / alignment)
        alignment = next_alignment
    return TruncatedSolution(step, decrease)
