"""Truncated conjugate gradients, with Steihaug's trust region (Nocedal and Wright, chapter 7).

The problem is to minimise the model gᵀs + sᵀAs/2 over the steps s with ‖s‖ ≤ radius. The symmetric
matrix A may be indefinite, and is known only by its products. With r = −(g + As) the residual,
M⁻¹ the preconditioner, z = M⁻¹r, and p = z at first, each iteration does this:

1. Find the minimiser along p, at the length rᵀz / pᵀAp.
2. If there is none, or it lies outside the radius, move along p to the boundary and stop.
3. Move to it, and stop if the new r is small.
4. Set p ← z + βp, where β is the ratio of the new rᵀz to the old.

To keep squares from overflowing, r is held divided by `unit`, a power of two near g's largest
entry. The step s is not scaled. Each iteration reads the device once.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.linalg.vectors import binary_scale, largest, read

Operator = Callable[[Tensor], Tensor]
"""A linear map from (n,) to (n,)."""


class TruncatedSolution(NamedTuple):
    """A step that lowers a quadratic model, and how the search for it ended."""

    step: Tensor
    decrease: float
    """How far the model gᵀs + sᵀAs/2 falls along the step."""
    on_boundary: bool = False
    """Whether the step's length is the radius."""
    downhill: Tensor | None = None
    """A direction without positive curvature, if one ended a solve that had no radius."""
    solved: bool = False
    """Whether conjugate gradients met their tolerance."""


@dataclass(slots=True)
class _Iterate:
    """How far a solve has come."""

    step: Tensor
    residual: Tensor
    """−(g + As) / unit."""
    step_square: float = 0.0
    """sᵀs."""
    decrease: float = 0.0


class _Deflation(NamedTuple):
    """A direction w that has been minimised along. Later directions are kept conjugate to it."""

    direction: Tensor
    scaled_image: Tensor
    """Aw / wᵀAw."""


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
    """Minimise gᵀs + sᵀAs/2, starting from s = 0.

    Args:
        product: v → Av.
        gradient: g, as (n,).
        tolerance: stop once ‖g + As‖ is this share of ‖g‖.
        max_iter: the most products, apart from one for `guess`.
        radius: a bound on ‖s‖. The norm is Euclidean even with a preconditioner, so the radius
            keeps its meaning when that changes.
        preconditioner: v → M⁻¹v, for a positive definite M that resembles A.
        guess: a direction to minimise along first, such as the last step.
    """
    unit = binary_scale(largest(gradient))
    residual = gradient / -unit
    # Scaling M⁻¹ does not change the iterates. This keeps the directions' entries near 1.
    preconditioner_scale = 1.0
    if preconditioner is not None:
        preconditioner_scale = 1 / binary_scale(largest(preconditioner(residual)))
    target_square = tolerance**2 * float(residual @ residual)
    iterate = _Iterate(step=torch.zeros_like(gradient), residual=residual)
    deflation = None
    if guess is not None:
        deflation = _minimise_along_guess(iterate, product, guess, unit, radius)

    def precondition(vector: Tensor) -> Tensor:
        if preconditioner is not None:
            vector = preconditioner(vector) * preconditioner_scale
        if deflation is not None:
            # v − w·(wᵀAv / wᵀAw) is conjugate to w.
            vector = vector.addcmul(deflation.direction, deflation.scaled_image @ vector, value=-1)
        return vector

    direction = precondition(iterate.residual)
    r_dot_z = iterate.residual @ direction
    for _ in range(max_iter):
        # The next residual is formed before it is known to be needed, so that one read serves all.
        image = product(direction)
        curvature_on_device = direction @ image
        residual = torch.addcmul(iterate.residual, image, r_dot_z / curvature_on_device, value=-1)
        iterate.residual = residual
        preconditioned = precondition(residual)
        next_r_dot_z = residual @ preconditioned
        # `descent` is rᵀz, which equals rᵀp and so is the downhill slope along p. `overlap` is sᵀp.
        curvature, descent, residual_square, overlap, direction_square = read(
            curvature_on_device,
            r_dot_z,
            residual @ residual,
            iterate.step @ direction,
            direction @ direction,
        )
        if not (math.isfinite(curvature) and descent > 0 and direction_square > 0):
            break  # A product was not finite, or no direction of descent is left.

        length = unit * descent / curvature if curvature > 0 else math.inf
        if math.isinf(length) and math.isinf(radius):
            return TruncatedSolution(iterate.step, iterate.decrease, downhill=direction)
        next_square = iterate.step_square + length * (2 * overlap + length * direction_square)
        leaves_region = math.isfinite(radius) and not next_square < radius * radius
        if leaves_region:
            length = _length_to_boundary(iterate.step_square, overlap, direction_square, radius)
        iterate.step = iterate.step + length * direction
        iterate.step_square = next_square
        iterate.decrease += length * (unit * descent - length * curvature / 2)
        if leaves_region:
            return TruncatedSolution(iterate.step, iterate.decrease, on_boundary=True)
        if residual_square <= target_square:
            return TruncatedSolution(iterate.step, iterate.decrease, solved=True)

        direction = torch.addcmul(preconditioned, direction, next_r_dot_z / r_dot_z)
        r_dot_z = next_r_dot_z
    return TruncatedSolution(iterate.step, iterate.decrease)


def _minimise_along_guess(
    iterate: _Iterate, product: Operator, guess: Tensor, unit: float, radius: float
) -> _Deflation | None:
    """Move `iterate` from s = 0 to the minimiser along `guess`.

    If there is none inside the radius, leave `iterate` as it is and return None.
    """
    direction = guess / binary_scale(largest(guess))
    image = product(direction)
    curvature, descent, direction_square = read(
        direction @ image, iterate.residual @ direction, direction @ direction
    )
    if not 0 < curvature < math.inf:
        return None
    length = unit * descent / curvature
    step_square = length * length * direction_square
    if not step_square < radius * radius:
        return None
    iterate.step = length * direction
    iterate.step_square = step_square
    iterate.decrease = length * unit * descent / 2
    iterate.residual = iterate.residual - image * (descent / curvature)
    return _Deflation(direction, image / curvature)


def _length_to_boundary(
    step_square: float, overlap: float, direction_square: float, radius: float
) -> float:
    """The τ ≥ 0 with ‖s + τp‖ = radius, given sᵀs, sᵀp and pᵀp."""
    slack = max(radius * radius - step_square, 0.0)
    return (math.sqrt(overlap * overlap + direction_square * slack) - overlap) / direction_square
