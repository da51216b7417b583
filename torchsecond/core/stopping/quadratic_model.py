"""Estimates how much lower the loss could go from a point, by a quadratic model of it.

With g the gradient and H the Hessian at x, the model is

    f(x + p) ≈ f(x) + gᵀp + pᵀHp / 2.

If H is positive definite, Newton's step p = −H⁻¹g minimises the model, and lowers it by gᵀH⁻¹g / 2.
That is half the squared Newton decrement (Boyd and Vandenberghe, Convex Optimization, section 9.5).
Unlike the norm of g, it does not depend on the units of the parameters. Coordinates that a bound or
l1 holds in place are left out of g and H.

The model is minimised in one of two ways, according to the products that `model_budget.py` allows:

- With a product for each of the n parameters, H is formed and diagonalised (`spectrum.py`).
- With fewer, conjugate gradients minimise the model in a subspace. They can underestimate the
  decrease, and cannot show that H is positive definite.

Throughout, ε is the machine epsilon, and `scale`, of shape (n,), is each coordinate's typical size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.core.stopping.model_budget import model_budget
from torchsecond.core.stopping.spectrum import diagonalise, minimise_along
from torchsecond.curvature.diagonal import DiagonalEstimate, estimate_diagonal, positive_diagonal
from torchsecond.curvature.hessian import Hessian
from torchsecond.linalg.conjugate_gradient import conjugate_gradient
from torchsecond.linalg.rounding import PARAMETER_ERROR_ROUNDINGS
from torchsecond.linalg.vectors import read
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point


class QuadraticModel(NamedTuple):
    """What the quadratic model at one point predicts."""

    newton_step: Tensor
    """(n,). A descent direction even where H is indefinite."""
    predicted_decrease: float
    """How far that step should lower the loss."""
    parameter_rounding: float
    """How much the loss may exceed its minimum merely because the parameters are rounded."""
    is_positive_definite: bool
    """Whether H is known to be so, by a clear margin. False also means "not known".

    Coordinates with no slope and a row of zeros in H are disregarded, as they hide no decrease
    from the model.
    """
    negative_curvature: Tensor | None
    """(n,). A direction along which the loss curves downwards, if one was found."""
    directions_searched: int | None = None
    """The iterations of conjugate gradients, if they stopped short of their tolerance."""
    has_flat_coordinate: bool = False
    """Whether a free coordinate has no slope and a row of zeros in H. It may hide a saddle."""


def build_model(
    objective: Objective, point: Point, scale: Tensor, work: int, is_thorough: bool
) -> QuadraticModel:
    """Minimise the quadratic model at `point`. It may call the closure to get a graph.

    Args:
        work: the run's closure calls and products so far. The model's cost is a share of it.
        is_thorough: whether to allow the larger of the shares in `model_budget.py`.
    """
    with objective.keeping_graphs():
        hessian = Hessian(objective, point, notes=None)
    free = _free_coordinates(objective, point)
    budget = model_budget(hessian, work, is_thorough)
    if len(point.x) <= budget.max_dense_size:
        return _by_eigenvectors(hessian, free, scale)
    return _by_conjugate_gradients(hessian, free, scale, budget.max_cg_iterations)


def _free_coordinates(objective: Objective, point: Point) -> Tensor:
    """(n,) booleans: which coordinates a step may move.

    A coordinate is held if it is on a bound, or at zero under l1, and its subgradient is zero. With
    any other subgradient, the loss falls as the coordinate leaves that place.
    """
    penalties = objective.penalties
    is_inside = torch.ones_like(point.x, dtype=torch.bool)
    if penalties.box is not None:
        is_inside &= (penalties.box.lower < point.x) & (point.x < penalties.box.upper)
    if penalties.l1 is not None:
        is_inside &= (point.x != 0) | (penalties.l1 == 0)
    return is_inside | (point.subgradient != 0)


def _parameter_rounding(epsilon: float, diagonal: Tensor, scale: Tensor) -> Tensor:
    """Σ |Hᵢᵢ| δᵢ² as a scalar tensor, where δᵢ is the rounding error of coordinate i.

    Missing a minimum by δ raises the loss by δᵀHδ / 2. If the errors have independent signs, the
    terms off H's diagonal cancel on average, so only `diagonal`, of shape (n,), is needed.
    """
    errors = PARAMETER_ERROR_ROUNDINGS * epsilon * scale
    return (errors * diagonal.abs().sqrt()).square().sum()


def _by_eigenvectors(hessian: Hessian, free: Tensor, scale: Tensor) -> QuadraticModel:
    """Form H, with zeros for the coordinates that are not `free`, and minimise the model."""
    matrix = hessian.dense().nan_to_num(0, 0, 0) * free * free[:, None]
    spectrum = diagonalise(hessian, matrix, free, scale)
    step, decrease = minimise_along(hessian, spectrum.basis)
    rounding = _parameter_rounding(hessian.objective.epsilon, matrix.diagonal(), scale)
    predicted_decrease, parameter_rounding = read(decrease, rounding)
    return QuadraticModel(
        newton_step=step,
        predicted_decrease=predicted_decrease,
        parameter_rounding=parameter_rounding,
        is_positive_definite=spectrum.is_positive_definite,
        negative_curvature=spectrum.negative_curvature,
        has_flat_coordinate=spectrum.has_flat_coordinate,
    )


def _by_conjugate_gradients(
    hessian: Hessian, free: Tensor, scale: Tensor, max_iterations: int
) -> QuadraticModel:
    """Minimise the model by conjugate gradients, preconditioned by an estimate of H's diagonal.

    They stop at a relative residual of √ε, because the decrease that is then missed is of second
    order in the residual. They also stop at a direction without positive curvature.
    """
    point = hessian.point
    objective = hessian.objective
    epsilon = objective.epsilon

    diagonal: Tensor | None
    shift: Tensor | int
    if hessian.path == "autograd":
        diagonal = estimate_diagonal(hessian.product, point.x, DiagonalEstimate())
        preconditioner = positive_diagonal(diagonal, point)
        # Added to H's diagonal, so that the step stays finite where H is singular.
        shift = epsilon * preconditioner
    else:
        # By differences, an estimate of the diagonal would cost too many closure calls.
        diagonal = None
        preconditioner = torch.ones_like(scale)
        shift = 0

    products_before = objective.products
    solution = conjugate_gradient(
        lambda vector: (hessian.product(vector) + shift * vector) * free,
        point.subgradient,
        tolerance=math.sqrt(epsilon),
        max_iter=max_iterations,
        preconditioner=lambda vector: vector / preconditioner,
    )
    directions_searched = None if solution.solved else objective.products - products_before

    step = solution.step
    decrease = solution.decrease
    if solution.downhill is not None and decrease == 0:
        # The very first direction had no positive curvature. Use the diagonal in place of H.
        step = point.subgradient / -preconditioner
        decrease = -float(step @ point.subgradient) / 2
    if diagonal is None:
        # The mean curvature along the step p, pᵀHp / pᵀp, stands in for that of each coordinate.
        # As p minimises the model along its own line, pᵀHp is twice the decrease.
        tiny = torch.finfo(step.dtype).tiny
        diagonal = torch.full_like(step, 2 * decrease) / (step @ step).clamp_min(tiny)
    return QuadraticModel(
        newton_step=step,
        predicted_decrease=decrease,
        parameter_rounding=float(_parameter_rounding(epsilon, diagonal, scale)),
        is_positive_definite=False,
        negative_curvature=solution.downhill,
        directions_searched=directions_searched,
    )
