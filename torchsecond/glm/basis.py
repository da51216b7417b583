"""Finds dependent columns, and changes to an orthonormal basis where the design is nearly singular."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.design import Design
from torchsecond.linalg.least_squares import independent_columns, triangular_factor
from torchsecond.linalg.symmetric import cholesky, inflation

# Up to this variance inflation, the normal equations keep ten digits and each iteration gains as many.
_MOST_INFLATION = 1e6
# NIST's Filip, the hardest sound design in use, has a column 5e-8 from the span of the others.
_LEAST_DISTANCE = 1e-12
# Past this much work for QR, a sparse design is judged by its Gram matrix, which resolves half as many digits.
_MOST_DENSE_WORK, _LEAST_GRAM_DISTANCE = 1e10, 1e-5


class Basis(NamedTuple):
    """The design on which the optimizer runs, and the way from its parameters back to the user's."""

    original: Design
    """Of the columns that were kept."""
    working: Design
    kept: list[int]
    triangle: Tensor | None = None
    """R, if the working design is the Q of the original's QR factorisation."""

    @classmethod
    def plain(cls, design: Design) -> "Basis":
        return cls(design, design, list(range(design.columns)))

    def coefficients(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        if self.triangle is not None:
            rows = torch.atleast_2d(self.working.coefficients(theta)[0])
            theta = torch.linalg.solve_triangular(self.triangle.mT, rows, upper=False, left=False).reshape(theta.shape)
        return self.original.coefficients(theta)

    def parameters(self, slopes: Tensor, intercept: Tensor | float) -> Tensor:
        theta = self.original.parameters(slopes, intercept)
        return theta if self.triangle is None else self.working.parameters(self.triangle @ theta, 0.0)


def independent_basis(design: Design, epsilon: Tensor | float, orthonormal: bool) -> Basis:
    """A well-conditioned basis for the design's span. Of dependent columns, the later ones are dropped.

    Args:
        epsilon: the precision in which each column was given, which limits how exact a dependence can be.
        orthonormal: use Q even if the design is well conditioned.
    """
    # Rounding is relative to a column's size before centring.
    size = torch.hypot(design.spread, design.levels * design.rows**0.5) / design.scale
    precision = (4 * torch.as_tensor(epsilon, dtype=size.dtype, device=size.device)).clamp(
        _LEAST_DISTANCE, 4 * torch.finfo(torch.float32).eps
    )
    thresholds = precision * size
    kept = list(range(design.columns))
    if not _is_sound(design, thresholds):
        order = [*range(design.columns, design.size), *kept]  # The intercept is never the one dropped.
        triangle = _triangle(design, thresholds)[:, order]
        floor = _LEAST_GRAM_DISTANCE if _is_vast(design) else 0
        found = independent_columns(triangle, torch.cat([thresholds.clamp_min(floor), size.new_zeros(1)])[order])
        kept = [order[index] for index in found[design.intercept :]]
        if len(kept) < design.columns:
            design, thresholds = (
                design.part(torch.tensor(kept, dtype=torch.int64, device=size.device)),
                thresholds[kept],
            )
        orthonormal = orthonormal or not (_is_vast(design) or _is_sound(design, thresholds))
    if not (orthonormal and design.size):
        return Basis(design, design, kept)
    q, triangle = torch.linalg.qr(torch.cat([*design.blocks()]))
    return Basis(design, Design(q, intercept=False), kept, triangle)


def _is_vast(design: Design) -> bool:
    """Whether it is sparse, and far too large to factor as a dense matrix."""
    return design.is_sparse and design.rows * design.size**2 > _MOST_DENSE_WORK


def _triangle(design: Design, like: Tensor) -> Tensor:
    """A square matrix whose columns have the same inner products as the design's."""
    if not _is_vast(design):
        return triangular_factor(design.blocks(), design.size, like)
    values, vectors = torch.linalg.eigh(design.gram(like.new_ones(design.rows)))
    return (vectors * values.clamp_min(0).sqrt()).mT


def _is_sound(design: Design, thresholds: Tensor) -> bool:
    matrix = design.gram(thresholds.new_ones(design.rows))
    if (factor := cholesky(matrix)) is None:
        return False
    design.plain_factor = factor
    inflations = inflation(matrix, factor)[: design.columns]
    return bool(((inflations < _MOST_INFLATION) & (inflations.rsqrt() > thresholds)).all())
