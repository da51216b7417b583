"""Estimates how much lower the loss could go from a point, by a quadratic model of it.

With g the gradient and H the Hessian at x, the model is

    f(x + p) ≈ f(x) + gᵀp + pᵀHp / 2.

If H is positive definite, Newton's step p = −H⁻¹g minimises the model, and lowers it by gᵀH⁻¹g / 2.
That is half the squared Newton decrement (Boyd and Vandenberghe, Convex Optimization, section 9.5).
Unlike the norm of g, it does not depend on the units of the parameters. Coordinates that a bound or
l1 holds in place are left out of g and H.

The model is minimised in one of two ways, according to how many Hessian products it may take:

- With a product for each of the n parameters, H is formed and diagonalised.
- With fewer, conjugate gradients minimise the model in a subspace. They can underestimate the
  decrease, and cannot show that H is positive definite.

Throughout, ε is the machine epsilon, and `scale`, of shape (n,), is each coordinate's typical size.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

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


class _Budget(NamedTuple):
    """Limits on the Hessian products for one model."""

    max_dense_size: int
    """H is formed if there are at most this many parameters."""
    max_cg_iterations: int
    """Otherwise conjugate gradients take at most this many iterations."""


# A model is *thorough* once the run has had a rescue (see `verdict.py`), and a *first* model until
# then. A thorough model may cost about as much as the run before it, within the next two budgets.
# The lower one lets a short run be tested properly. The upper one bounds the time of a long run's
# test, and the memory of its dense H.
_MIN_THOROUGH_BUDGET = _Budget(max_dense_size=100, max_cg_iterations=20)
_MAX_BUDGET = _Budget(max_dense_size=2000, max_cg_iterations=250)

# Most runs end at their first model, so that one is kept cheap. It takes at most this many products
# for each closure call or product of the run. A product costs about two closure calls.
_FIRST_MODEL_SHARE_OF_WORK = 0.2
# A first model may take more products while they write at most this many numbers in all, which
# takes some milliseconds. So a small graph is tested thoroughly at once.
_NEGLIGIBLE_ENTRIES = 2**23
# The least budget of a first model. Conjugate gradients need about as many products again for their
# preconditioner, so the two limits allow a similar cost.
_MIN_FIRST_BUDGET = _Budget(max_dense_size=8, max_cg_iterations=3)

# A product by finite differences takes two closure calls, which count against `max_eval`. One such
# product for every 16 calls or products of the run adds at most an eighth to its cost.
_WORK_PER_DIFFERENCE_PRODUCT = 16
# After a short run, that share would allow no product at all.
_MIN_DIFFERENCE_BUDGET = _Budget(max_dense_size=4, max_cg_iterations=2)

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
    """Whether H is known to be so, by a clear margin. False also means "not known"."""
    negative_curvature: Tensor | None
    """(n,). A direction along which the loss curves downwards, if one was found."""
    directions_searched: int | None = None
    """The iterations of conjugate gradients, if they stopped short of their tolerance."""


def build_model(
    objective: Objective, point: Point, scale: Tensor, work: int, is_thorough: bool
) -> QuadraticModel:
    """Minimise the quadratic model at `point`. It may call the closure to get a graph.

    Args:
        work: the run's closure calls on trials, plus the products of the present call of `step`.
        is_thorough: spend up to that much again, and not only a small share of it.
    """
    with objective.keeping_graphs():
        hessian = Hessian(objective, point, None)
    free = _free_coordinates(objective, point)
    size = len(free)
    budget = _budget(hessian, size, work, is_thorough)
    if size <= budget.max_dense_size:
        return _by_eigenvectors(hessian, free, scale)
    max_iterations = min(budget.max_cg_iterations, _MAX_BUDGET.max_cg_iterations)
    return _by_conjugate_gradients(hessian, free, scale, max_iterations)


def _budget(hessian: Hessian, size: int, work: int, is_thorough: bool) -> _Budget:
    """The limits for a model of `size` parameters. The other arguments are as in `build_model`."""
    if hessian.path == "differences":
        products = work // _WORK_PER_DIFFERENCE_PRODUCT
        return _Budget(
            max(products, _MIN_DIFFERENCE_BUDGET.max_dense_size),
            max(products, _MIN_DIFFERENCE_BUDGET.max_cg_iterations),
        )

    dense_size = min(max(work, _MIN_THOROUGH_BUDGET.max_dense_size), _MAX_BUDGET.max_dense_size)
    cg_iterations = max(work // 2, _MIN_THOROUGH_BUDGET.max_cg_iterations)
    if is_thorough:
        return _Budget(dense_size, cg_iterations)

    negligible_products = _NEGLIGIBLE_ENTRIES // (size + hessian.entries)
    products = max(int(_FIRST_MODEL_SHARE_OF_WORK * work), negligible_products)
    return _Budget(
        min(dense_size, max(products, _MIN_FIRST_BUDGET.max_dense_size)),
        min(cg_iterations, max(products, _MIN_FIRST_BUDGET.max_cg_iterations)),
    )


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
    """Σ |Hᵢᵢ| δᵢ², where δᵢ is the rounding error of coordinate i and `diagonal` holds the Hᵢᵢ."""
    errors = PARAMETER_ERROR_ROUNDINGS * epsilon * scale
    return (errors * diagonal.abs().sqrt()).square().sum()


def _by_eigenvectors(hessian: Hessian, free: Tensor, scale: Tensor) -> QuadraticModel:
    """Form H, scale it to a unit diagonal, and minimise the model along each eigenvector.

    The scaled matrix is UHU, where U is the diagonal matrix of `units`. Scaling makes the tests on
    the eigenvalues independent of the parameters' units.
    """
    point = hessian.point
    epsilon = hessian.objective.epsilon
    # `accuracy` bounds the entries' relative error generously. Its square is their usual error.
    entry_error = hessian.accuracy**2
    matrix = hessian.dense().nan_to_num(0, 0, 0) * free * free[:, None]

    # A coordinate with no curvature of its own takes its unit from its slope, or from its coupling
    # to other coordinates. One with none of these gets the unit 0, and the eigenvalue 1.
    sizes = torch.maximum(
        matrix.diagonal().abs(), epsilon * (point.subgradient.abs() + matrix.abs() @ scale) / scale
    )
    units = torch.where(sizes > 0, sizes.rsqrt(), 0)
    curvatures, directions = torch.linalg.eigh(
        matrix * units * units[:, None] + (sizes == 0).diag()
    )
    lowest, largest = read(curvatures[0], curvatures.abs().max())

    negative_curvature = None
    if lowest < -hessian.accuracy * largest:
        negative_curvature = directions[:, 0] * units
    capped_error = min(entry_error, _MAX_RELATIVE_EIGENVALUE_ERROR)
    is_positive_definite = lowest > TRUSTED_EIGENVALUE_ROUNDINGS * capped_error * largest

    if curvatures.abs().min() < TRUSTED_EIGENVALUE_ROUNDINGS * entry_error * largest:
        # The dense matrix has lost its small eigenvalues to rounding, but products along their
        # eigenvectors have not. Stretch each eigenvector to a curvature of about 1, form H again in
        # that basis, and diagonalise it again.
        directions = directions * curvatures.abs().clamp_min(entry_error * largest).rsqrt()
        basis = directions.mT * units
        curvatures, rotation = torch.linalg.eigh(
            hessian.products(basis).nan_to_num(0, 0, 0) @ basis.mT
        )
        directions = directions @ rotation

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
    )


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
    # Their ratio could be anything, so the slope's rounding error is taken off first.
    slope_error = FLAT_SLOPE_ROUNDINGS * epsilon * math.sqrt(abs(point.loss)) * lengths
    is_flat = curvatures.abs() < hessian.accuracy**2 * lengths.square()
    slopes = torch.where(is_flat, slopes - slopes.clamp(-slope_error, slope_error), slopes)

    positive_curvatures = torch.maximum(
        curvatures.abs(), (CURVATURE_FLOOR_ROUNDINGS * epsilon * lengths).square()
    )
    return slopes, slopes / positive_curvatures


def _by_conjugate_gradients(
    hessian: Hessian, free: Tensor, scale: Tensor, max_iterations: int
) -> QuadraticModel:
    """Minimise the model by conjugate gradients, preconditioned by an estimate of H's diagonal."""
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
