"""Estimates how much lower the loss could go from a point, by a quadratic model of it.

With g the gradient and H the Hessian at x, the model is

    f(x + p) ≈ f(x) + gᵀp + pᵀHp / 2.

If H is positive definite, Newton's step p = −H⁻¹g minimises the model, and lowers it by gᵀH⁻¹g / 2.
That is half the squared Newton decrement (Boyd and Vandenberghe, Convex Optimization, section 9.5).
Unlike the norm of g, it does not depend on the units of the parameters. Coordinates that a bound or
l1 holds in place are left out of g and H.

The model is minimised in one of two ways, according to the products that `model_budget.py` allows:

- With a product for each of the n parameters, H is formed and diagonalised.
- With fewer, conjugate gradients minimise the model in a subspace. They can underestimate the
  decrease, and cannot show that H is positive definite.

Throughout, ε is the machine epsilon, and `scale`, of shape (n,), is each coordinate's typical size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.core.stopping.model_budget import model_budget
from torchsecond.curvature.diagonal import DiagonalEstimate, estimate_diagonal, positive_diagonal
from torchsecond.curvature.hessian import Hessian
from torchsecond.linalg.conjugate_gradient import conjugate_gradient
from torchsecond.linalg.rounding import (
    CURVATURE_FLOOR_ROUNDINGS,
    FLAT_SLOPE_ROUNDINGS,
    PARAMETER_ERROR_ROUNDINGS,
    TRUSTED_EIGENVALUE_ROUNDINGS,
)
from torchsecond.linalg.vectors import read
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# Caps the relative rounding error in the test for positive definiteness. Where products are
# inaccurate, as by differences in float32, a condition number of 100 can then still pass: that is
# 1 / (this cap × `TRUSTED_EIGENVALUE_ROUNDINGS`).
_MAX_RELATIVE_EIGENVALUE_ERROR = 1e-5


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
        work, is_thorough: set the number of products, as `model_budget.py` describes.
    """
    with objective.keeping_graphs():
        hessian = Hessian(objective, point, notes=None)
    free = _free_coordinates(objective, point)
    budget = model_budget(hessian, work, is_thorough)
    if len(point.x) <= budget.max_dense_size:
        return _by_eigenvectors(hessian, free, scale)
    return _by_conjugate_gradients(hessian, free, scale, budget.max_cg_iterations)


def _free_coordinates(objective: Objective, point: Point) -> Tensor:
    """(n,) booleans: true away from any bound or kink of l1, or where the gradient leads off it."""
    penalties = objective.penalties
    is_inside = torch.ones_like(point.x, dtype=torch.bool)
    if penalties.box is not None:
        is_inside &= (penalties.box.lower < point.x) & (point.x < penalties.box.upper)
    if penalties.l1 is not None:
        is_inside &= (point.x != 0) | (penalties.l1 == 0)
    return is_inside | (point.subgradient != 0)


def _parameter_rounding(epsilon: float, diagonal: Tensor, scale: Tensor) -> Tensor:
    """(). Σ |Hᵢᵢ| δᵢ², where δᵢ is the rounding error of coordinate i.

    Missing a minimum by δ raises the loss by δᵀHδ / 2. If the errors have independent signs, the
    terms off H's diagonal cancel on average, so only `diagonal`, of shape (n,), is needed.
    """
    errors = PARAMETER_ERROR_ROUNDINGS * epsilon * scale
    return (errors * diagonal.abs().sqrt()).square().sum()


def _by_eigenvectors(hessian: Hessian, free: Tensor, scale: Tensor) -> QuadraticModel:
    """Form H, scale it to a unit diagonal, and minimise the model along each eigenvector.

    The scaled matrix is UHU, where U is diagonal and holds the `units`, 1 / √|Hᵢᵢ|. A vector v in
    scaled coordinates is the move Uv. Scaling makes the tests on the eigenvalues independent of the
    parameters' units.
    """
    point = hessian.point
    epsilon = hessian.objective.epsilon
    # `accuracy` is a generous tolerance: the square root of the entries' usual relative error.
    entry_error = hessian.accuracy**2
    matrix = hessian.dense().nan_to_num(0, 0, 0) * free * free[:, None]

    diagonal = _diagonal_for_scaling(matrix, point, scale, epsilon)
    units = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    # A coordinate with no slope and a row of zeros, such as one that is not free, takes no part.
    # Its unit of 0 keeps it out of the step, and an eigenvalue of 1 keeps UHU from being singular.
    is_left_out = diagonal == 0
    scaled_matrix = matrix * units * units[:, None] + is_left_out.diag()
    curvatures, directions = torch.linalg.eigh(scaled_matrix)
    flat_count = (is_left_out & free).sum(dtype=curvatures.dtype)
    lowest, largest, flat_coordinates = read(curvatures[0], curvatures.abs().max(), flat_count)

    negative_curvature = None
    if lowest < -hessian.accuracy * largest:
        negative_curvature = directions[:, 0] * units
    capped_error = min(entry_error, _MAX_RELATIVE_EIGENVALUE_ERROR)
    is_positive_definite = lowest > TRUSTED_EIGENVALUE_ROUNDINGS * capped_error * largest

    if curvatures.abs().min() < TRUSTED_EIGENVALUE_ROUNDINGS * entry_error * largest:
        curvatures, directions = _refine_small_curvatures(
            hessian, curvatures, directions, units, eigenvalue_error=entry_error * largest
        )

    slopes, distances = _minimise_along(hessian, directions, curvatures, units)
    decrease, parameter_rounding = read(
        slopes @ distances / 2, _parameter_rounding(epsilon, matrix.diagonal(), scale)
    )
    return QuadraticModel(
        newton_step=-units * (directions @ distances),
        predicted_decrease=decrease,
        parameter_rounding=parameter_rounding,
        is_positive_definite=is_positive_definite,
        negative_curvature=negative_curvature,
        has_flat_coordinate=flat_coordinates > 0,
    )


def _diagonal_for_scaling(matrix: Tensor, point: Point, scale: Tensor, epsilon: float) -> Tensor:
    """(n,). |Hᵢᵢ| from the (n, n) `matrix`, raised where it is too small to divide by.

    Within a move of `scale`, the model's slope in coordinate i is at most |gᵢ| + Σⱼ |Hᵢⱼ| scaleⱼ.
    The floor is the curvature that changes this slope by one rounding over the distance scaleᵢ. So
    the result is zero only where gᵢ and all of row i are zero.
    """
    max_slopes = point.subgradient.abs() + matrix.abs() @ scale
    return torch.maximum(matrix.diagonal().abs(), epsilon * max_slopes / scale)


def _refine_small_curvatures(
    hessian: Hessian, curvatures: Tensor, directions: Tensor, units: Tensor, eigenvalue_error: float
) -> tuple[Tensor, Tensor]:
    """Measure again the eigenvalues that the dense matrix has lost to rounding, by n more products.

    A product along a weak eigenvector is small, so its small curvature is not lost beside the large
    ones. Each eigenvector is stretched to a curvature of about 1, and H is formed and diagonalised
    again in that basis.

    Args:
        curvatures, directions: the eigenvalues (n,) of UHU, and its eigenvectors as columns (n, n).
        units: (n,). The diagonal of U.
        eigenvalue_error: the absolute error of those eigenvalues. It limits the stretch.

    Returns:
        New curvatures (n,) and columns V (n, n), with VᵀUHUV = diag(curvatures). The columns no
        longer have unit length.
    """
    stretched = directions * curvatures.abs().clamp_min(eigenvalue_error).rsqrt()
    moves = stretched.mT * units  # A row for each direction, in the parameters' own units.
    matrix_in_basis = hessian.products(moves).nan_to_num(0, 0, 0) @ moves.mT
    new_curvatures, rotation = torch.linalg.eigh(matrix_in_basis)
    return new_curvatures, stretched @ rotation


def _minimise_along(
    hessian: Hessian, directions: Tensor, curvatures: Tensor, units: Tensor
) -> tuple[Tensor, Tensor]:
    """Minimise the model along each of n conjugate directions, with every curvature made positive.

    Args:
        directions: (n, n). The columns V, in scaled coordinates, for which VᵀUHUV is diagonal.
        curvatures: (n,). That diagonal.
        units: (n,). The diagonal of U.

    Returns:
        The slope along each direction, and the multiple of it to subtract from x. Both are (n,).
    """
    point = hessian.point
    epsilon = hessian.objective.epsilon
    lengths = directions.norm(dim=0)
    slopes = (point.subgradient * units) @ directions

    # Along a direction that does not change the loss, slope and curvature are both rounding error.
    # Their ratio could be anything, so the slope's rounding error is taken off first. In scaled
    # coordinates, the gradient of a sum of squares is a sum of terms of up to √|loss|.
    slope_error = FLAT_SLOPE_ROUNDINGS * epsilon * math.sqrt(abs(point.loss)) * lengths
    is_flat = curvatures.abs() < hessian.accuracy**2 * lengths.square()
    slopes_beyond_error = slopes - slopes.clamp(-slope_error, slope_error)
    slopes = torch.where(is_flat, slopes_beyond_error, slopes)

    # A direction is known only to ε, so a curvature below about ε² along it cannot be measured.
    positive_curvatures = torch.maximum(
        curvatures.abs(), (CURVATURE_FLOOR_ROUNDINGS * epsilon * lengths).square()
    )
    return slopes, slopes / positive_curvatures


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
    if solution.downhill is not None and not decrease:
        # The very first direction had no positive curvature. Use the diagonal in place of H.
        step = point.subgradient / -preconditioner
        decrease = -float(step @ point.subgradient) / 2
    if diagonal is None:
        # The mean curvature along the step, pᵀHp / pᵀp, stands in for that of each coordinate.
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
