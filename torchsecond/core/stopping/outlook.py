"""How much lower the loss could go from a point, by its gradient and its Hessian. It has no units."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.diagonal import DiagonalEstimate, estimate_diagonal, safe_diagonal
from torchsecond.curvature.hessian import Hessian
from torchsecond.linalg.conjugate_gradient import conjugate_gradient
from torchsecond.linalg.vectors import read
from torchsecond.objective.objective import Objective
from torchsecond.objective.point import Point

# The whole Hessian is formed if it has this few rows, or no more than the run has had calls and products.
_FEW, _MOST = 100, 2000
_LEAST_PRODUCTS, _MOST_PRODUCTS = 20, 250
# A first verdict takes at most this many products for each call or product of the run. One costs about two calls.
_SHARE_OF_WORK = 0.2
# It may take more while they write no more than this many numbers in all, which takes some milliseconds.
_FREE_ENTRIES = 2**23
# The cheapest survey by conjugate gradients takes these products, and about as many for its preconditioner.
_PRODUCTS_ALWAYS_AFFORDABLE = 3
_ROWS_ALWAYS_AFFORDABLE = 8


class Outlook(NamedTuple):
    step: Tensor
    """Newton's, with every curvature taken as positive."""
    gain: float
    """What that step should take off the loss."""
    granularity: float
    """What rounding the parameters adds to the loss, even at the minimum."""
    is_firm: bool
    """Whether every direction is known to curve clearly upwards."""
    downhill: Tensor | None
    """A direction that clearly curves downwards."""
    directions: int | None = None
    """How many conjugate gradients searched, if they were cut short."""


def survey(
    objective: Objective, point: Point, scale: Tensor, work: int, is_thorough: bool
) -> Outlook:
    """Look around `point`, in the coordinates that l1 and the bounds leave free.

    Args:
        work: the closure calls and products that the run has had.
        is_thorough: spend up to that much again, and not just a share of it.
    """
    with objective.keeping_graphs():
        hessian = Hessian(objective, point, None)
    free = _free_coordinates(objective, point)
    size = len(free)
    if hessian.path == "differences":  # Each product now costs two closure calls.
        most_rows = max(4, work // 16)
        products = max(2, work // 16)
    else:
        most_rows = min(max(_FEW, work), _MOST)
        products = max(_LEAST_PRODUCTS, work // 2)
        if not is_thorough:
            affordable = max(int(_SHARE_OF_WORK * work), _FREE_ENTRIES // (size + hessian.entries))
            most_rows = min(most_rows, max(affordable, _ROWS_ALWAYS_AFFORDABLE))
            products = min(products, max(affordable, _PRODUCTS_ALWAYS_AFFORDABLE))
    if size <= most_rows:
        return _by_eigenvectors(hessian, free, scale)
    return _by_conjugate_gradients(hessian, free, scale, min(products, _MOST_PRODUCTS))


def _free_coordinates(objective: Objective, point: Point) -> Tensor:
    """Those that can move: away from any bound or kink, or pulled off it."""
    penalties = objective.penalties
    inside = torch.ones_like(point.x, dtype=torch.bool)
    if penalties.box is not None:
        inside &= (penalties.box.lower < point.x) & (point.x < penalties.box.upper)
    if penalties.l1 is not None:
        inside &= (point.x != 0) | (penalties.l1 == 0)
    return inside | (point.subgradient != 0)


def _granularity(hessian: Hessian, diagonal: Tensor, scale: Tensor) -> Tensor:
    return (2 * hessian.objective.epsilon * scale * diagonal.abs().sqrt()).square().sum()


def _by_eigenvectors(hessian: Hessian, free: Tensor, scale: Tensor) -> Outlook:
    point, epsilon = hessian.point, hessian.objective.epsilon
    matrix = hessian.dense().nan_to_num(0, 0, 0) * free * free[:, None]
    # A coordinate with no curvature of its own takes its unit from its slope, or from its neighbours.
    sizes = torch.maximum(
        matrix.diagonal().abs(), epsilon * (point.subgradient.abs() + matrix.abs() @ scale) / scale
    )
    units = torch.where(sizes > 0, sizes.rsqrt(), 0)
    values, vectors = torch.linalg.eigh(matrix * units * units[:, None] + (sizes == 0).diag())
    lowest, highest = read(values[0], values.abs().max())
    downhill = vectors[:, 0] * units if lowest < -hessian.accuracy * highest else None
    is_firm = lowest > 1000 * min(hessian.accuracy**2, 1e-5) * highest
    if values.abs().min() < 1000 * hessian.accuracy**2 * highest:
        # The dense matrix has lost the weak curvatures to rounding, but products along their directions have not.
        vectors = vectors * values.abs().clamp_min(hessian.accuracy**2 * highest).rsqrt()
        rows = vectors.mT * units
        values, turn = torch.linalg.eigh(hessian.products(rows).nan_to_num(0, 0, 0) @ rows.mT)
        vectors = vectors @ turn
    lengths, slopes = vectors.norm(dim=0), (point.subgradient * units) @ vectors
    rounding = 3 * epsilon * math.sqrt(abs(point.loss)) * lengths
    # Along a direction that changes nothing, the slope is rounding over a curvature that is less than that.
    is_flat = values.abs() < hessian.accuracy**2 * lengths.square()
    slopes = torch.where(is_flat, slopes - slopes.clamp(-rounding, rounding), slopes)
    moves = slopes / torch.maximum(values.abs(), (10 * epsilon * lengths).square())
    gain, granularity = read(slopes @ moves / 2, _granularity(hessian, matrix.diagonal(), scale))
    return Outlook(-units * (vectors @ moves), gain, granularity, is_firm, downhill)


def _by_conjugate_gradients(
    hessian: Hessian, free: Tensor, scale: Tensor, products: int
) -> Outlook:
    point, epsilon = hessian.point, hessian.objective.epsilon
    diagonal = (
        estimate_diagonal(hessian.product, point.x, DiagonalEstimate())
        if hessian.path == "autograd"
        else None
    )
    weights = torch.ones_like(scale) if diagonal is None else safe_diagonal(diagonal, point)
    shift = 0 if diagonal is None else epsilon * weights
    products_before = hessian.objective.products
    solution = conjugate_gradient(
        lambda vector: (hessian.product(vector) + shift * vector) * free,
        point.subgradient,
        tolerance=math.sqrt(epsilon),
        max_iter=products,
        preconditioner=lambda vector: vector / weights,
    )
    directions = None if solution.solved else hessian.objective.products - products_before
    step, gain = solution.step, solution.decrease
    if solution.downhill is not None and not gain:
        step = point.subgradient / -weights
        gain = -float(step @ point.subgradient) / 2
    if diagonal is None:  # The mean curvature along the step stands in for each coordinate's.
        diagonal = torch.full_like(step, 2 * gain) / (step @ step).clamp_min(
            torch.finfo(step.dtype).tiny
        )
    return Outlook(
        step,
        gain,
        float(_granularity(hessian, diagonal, scale)),
        False,
        solution.downhill,
        directions,
    )
