"""Drops dependent columns, and changes to an orthonormal basis if the design is nearly singular."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.design import Design
from torchsecond.linalg.least_squares import independent_columns, triangular_factor
from torchsecond.linalg.rounding import DEPENDENT_COLUMN_ROUNDINGS
from torchsecond.linalg.symmetric import cholesky, inflation

# Up to this variance inflation, the normal equations keep ten digits, and each iteration gains as
# many.
_MAX_INFLATION = 1e6
# A column this near to the others' span is dependent, whatever its dtype. The ill-conditioned but
# independent design of NIST's test problem Filip has a column at 5e-8.
_MIN_DISTANCE = 1e-12
# Past this much work for QR (rows × columns²), a sparse design is judged by its Gram matrix.
_MAX_QR_WORK = 1e10
# The Gram matrix holds squared distances, so it resolves half as many digits.
_MIN_GRAM_DISTANCE = 1e-5
# The Gram matrix is eliminated in panels this wide, so that most of the work is in products.
_PANEL_WIDTH = 128


class Basis(NamedTuple):
    """The design on which the solver runs, and the way from its parameters back to the user's."""

    original: Design
    """Of the columns that were kept."""
    working: Design
    kept: list[int]
    triangle: Tensor | None = None
    """R, if the working design is the Q of the original's QR factorisation."""
    unweighted_factor: Tensor | None = None
    """Cholesky's factor of ZᵀZ, if the check for dependent columns has made it."""

    @classmethod
    def plain(cls, design: Design) -> "Basis":
        return cls(design, design, list(range(design.columns)))

    def coefficients(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """As `Design.coefficients`, of the kept columns."""
        if self.triangle is not None:
            of_q = torch.atleast_2d(self.working.coefficients(parameters)[0])
            solved = torch.linalg.solve_triangular(self.triangle.mT, of_q, upper=False, left=False)
            parameters = solved.reshape(parameters.shape)
        return self.original.coefficients(parameters)

    def parameters(self, slopes: Tensor, intercept: Tensor | float) -> Tensor:
        """The inverse of `coefficients`, for one vector."""
        parameters = self.original.parameters(slopes, intercept)
        if self.triangle is None:
            return parameters
        return self.working.parameters(self.triangle @ parameters, 0.0)


def independent_basis(design: Design, epsilon: Tensor | float, orthonormal: bool) -> Basis:
    """A well-conditioned basis for the design's span. Of dependent columns, the later are dropped.

    Args:
        epsilon: the precision in which each column was given, which limits how exact a dependence
            can be.
        orthonormal: use Q even if the design is well conditioned.
    """
    thresholds = _distance_thresholds(design, epsilon)
    kept = list(range(design.columns))
    factor = _factor_if_well_conditioned(design, thresholds)
    if factor is None:
        kept = _independent_columns(design, thresholds)
        if len(kept) < design.columns:
            design = design.take_columns(torch.tensor(kept, dtype=torch.long, device=design.device))
            factor = _factor_if_well_conditioned(design, thresholds[kept])
    needs_q = orthonormal or (factor is None and not _is_too_large_for_qr(design))
    if not (needs_q and design.size):
        return Basis(design, design, kept, unweighted_factor=factor)
    q, triangle = torch.linalg.qr(design.dense())
    return Basis(design, Design(q, intercept=False), kept, triangle)


def _distance_thresholds(design: Design, epsilon: Tensor | float) -> Tensor:
    """For each column of Z, the distance from the others' span that rounding can explain."""
    # Rounding is relative to a column's size before centring.
    size = torch.hypot(design.spread, design.location * design.rows**0.5) / design.scale
    epsilon = torch.as_tensor(epsilon, dtype=size.dtype, device=size.device)
    # Half precision's own rounding would make sound columns look dependent.
    rounding = DEPENDENT_COLUMN_ROUNDINGS * epsilon.clamp_max(torch.finfo(torch.float32).eps)
    return size * rounding.clamp_min(_MIN_DISTANCE)


def _factor_if_well_conditioned(design: Design, thresholds: Tensor) -> Tensor | None:
    """Cholesky's factor of ZᵀZ, if every column is far from the span of the others."""
    matrix = design.gram(thresholds.new_ones(design.rows))
    factor = cholesky(matrix)
    if factor is None:
        return None
    # A column's variance inflation is one over its squared distance from that span.
    inflations = inflation(matrix, factor)[: design.columns]
    is_far = (inflations < _MAX_INFLATION) & (inflations * thresholds.square() < 1)
    return factor if is_far.all() else None


def _is_too_large_for_qr(design: Design) -> bool:
    return design.is_sparse and design.rows * design.size**2 > _MAX_QR_WORK


def _independent_columns(design: Design, thresholds: Tensor) -> list[int]:
    """The columns of X that are farther than their threshold from the span of those kept before."""
    # The intercept comes first, so that it is never the one dropped.
    order = [*range(design.columns, design.size), *range(design.columns)]
    thresholds = torch.cat([thresholds, thresholds.new_zeros(1)])[order]
    if _is_too_large_for_qr(design):
        matrix = design.gram(thresholds.new_ones(design.rows))[order][:, order]
        found = _independent_in_gram(matrix, thresholds.clamp_min(_MIN_GRAM_DISTANCE))
    else:
        triangle = triangular_factor(design.blocks(), design.size, thresholds)
        found = independent_columns(triangle[:, order], thresholds)
    return [order[index] for index in found if order[index] < design.columns]


def _independent_in_gram(matrix: Tensor, thresholds: Tensor) -> list[int]:
    """The independent columns' indices, from their Gram matrix, which is overwritten.

    In Cholesky's elimination, a pivot is the squared distance of its column from the span of the
    earlier ones. A column whose pivot is too small is skipped.
    """
    kept = []
    for start in range(0, len(matrix), _PANEL_WIDTH):
        stop = min(start + _PANEL_WIDTH, len(matrix))
        panel = matrix[start:stop, start:]  # Its rows turn into those of the upper factor.
        for index, threshold in enumerate(thresholds[start:stop].tolist()):
            row = panel[index]
            row -= panel[:index, index] @ panel[:index]
            pivot = float(row[index])
            if pivot > threshold**2:
                row /= pivot**0.5
                kept.append(start + index)
            else:
                row.zero_()
        beyond = panel[:, stop - start :]
        matrix[stop:, stop:].addmm_(beyond.mT, beyond, alpha=-1)
    return kept
