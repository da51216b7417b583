"""Minimises the quadratic model gᵀp + pᵀHp / 2 for a dense H, which may be singular or indefinite.

1. Scale H to a unit diagonal, so that nothing below depends on the parameters' units. The scaled
   matrix is UHU, where U is diagonal with the entries 1 / √|Hᵢᵢ|. A scaled vector v is the move Uv.
2. Diagonalise UHU. Its lowest eigenvalue tells whether H is positive definite or curves downwards.
3. If some eigenvalues are lost in the rounding of the largest, measure them again.
4. Along each of the n directions v, the model is now a parabola of its own, with the slope s = gᵀUv
   and the curvature c. Move by −s / |c| along each. Taking |c| makes the step go downhill where c
   is negative too. The decrease is counted as s² / 2|c|, which understates it there.

`diagonalise` does steps 1 to 3, and `minimise_along` step 4. ε is the machine epsilon, and `scale`,
of shape (n,), is each coordinate's typical size.

Two sizes of H's relative error occur. `Hessian.accuracy` is a generous bound on it. Its square is
the error to be expected: ε from autograd, and ε to the power 2/3 from finite differences.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curvature.hessian import Hessian
from torchsecond.linalg.rounding import (
    CURVATURE_FLOOR_ROUNDINGS,
    FLAT_SLOPE_ROUNDINGS,
    TRUSTED_EIGENVALUE_ROUNDINGS,
)
from torchsecond.linalg.vectors import read
from torchsecond.objective.point import Point

# The test for positive definiteness takes H's relative error to be at most this. Where products are
# less accurate, as by differences in float32, a condition number of 100 can then still pass: that
# is 1 / (this cap × `TRUSTED_EIGENVALUE_ROUNDINGS`).
_MAX_RELATIVE_EIGENVALUE_ERROR = 1e-5


class Basis(NamedTuple):
    """n directions V in scaled coordinates, for which VᵀUHUV is diagonal."""

    units: Tensor
    """(n,). The diagonal of U."""
    directions: Tensor
    """(n, n). V, with a column for each direction. After step 3 they are not of unit length."""
    curvatures: Tensor
    """(n,). The diagonal of VᵀUHUV."""


class Spectrum(NamedTuple):
    """H diagonalised, and what that shows."""

    basis: Basis
    is_positive_definite: bool
    """By a clear margin, on the coordinates that have a slope or a nonzero row in H."""
    negative_curvature: Tensor | None
    """(n,). A move along which the loss curves downwards, if there is one."""
    has_flat_coordinate: bool
    """Whether a free coordinate has neither a slope nor a nonzero row in H."""


def diagonalise(hessian: Hessian, matrix: Tensor, free: Tensor, scale: Tensor) -> Spectrum:
    """Steps 1 to 3 above.

    Args:
        matrix: (n, n). H, finite, with zero rows and columns for coordinates that are not free.
        free: (n,) booleans. The coordinates that a step may move. The others have a zero in g,
            which is the point's subgradient.
    """
    diagonal = _diagonal_for_scaling(matrix, hessian.point, scale, hessian.objective.epsilon)
    units = torch.where(diagonal > 0, diagonal.rsqrt(), 0)
    # A coordinate with no slope and a row of zeros, such as one that is not free, takes no part.
    # Its unit of 0 keeps it out of the step, and an eigenvalue of 1 keeps UHU from being singular.
    is_left_out = diagonal == 0
    scaled_matrix = matrix * units * units[:, None] + is_left_out.diag()

    eigenvalues, eigenvectors = torch.linalg.eigh(scaled_matrix)  # In ascending order.
    flat_count = (is_left_out & free).sum(dtype=eigenvalues.dtype)
    lowest, largest, flat_coordinates = read(eigenvalues[0], eigenvalues.abs().max(), flat_count)
    negative_curvature = None
    if lowest < -hessian.accuracy * largest:
        negative_curvature = eigenvectors[:, 0] * units
    expected_error = hessian.accuracy**2
    capped_error = min(expected_error, _MAX_RELATIVE_EIGENVALUE_ERROR)
    is_positive_definite = lowest > TRUSTED_EIGENVALUE_ROUNDINGS * capped_error * largest

    basis = Basis(units, eigenvectors, eigenvalues)
    least_trusted = TRUSTED_EIGENVALUE_ROUNDINGS * expected_error * largest
    if eigenvalues.abs().min() < least_trusted:
        basis = _measure_again(hessian, basis, eigenvalue_error=expected_error * largest)
    return Spectrum(basis, is_positive_definite, negative_curvature, flat_coordinates > 0)


def _diagonal_for_scaling(matrix: Tensor, point: Point, scale: Tensor, epsilon: float) -> Tensor:
    """(n,). |Hᵢᵢ| from the (n, n) `matrix`, raised where it is too small to divide by.

    Within a move of `scale`, the model's slope in coordinate i is at most |gᵢ| + Σⱼ |Hᵢⱼ| scaleⱼ.
    The floor is the curvature that changes this slope by a share ε over the distance scaleᵢ. So the
    result is zero only where gᵢ and all of row i are zero.
    """
    max_slopes = point.subgradient.abs() + matrix.abs() @ scale
    return torch.maximum(matrix.diagonal().abs(), epsilon * max_slopes / scale)


def _measure_again(hessian: Hessian, basis: Basis, eigenvalue_error: float) -> Basis:
    """Step 3: a basis whose small curvatures are accurate too. It takes n more products with H.

    In the dense matrix, large and small curvatures are summed into the same entries, so the small
    ones are rounded away. A product along one eigenvector holds that curvature alone. So each
    eigenvector is stretched to a curvature of about 1, and H is formed and diagonalised again in
    that basis.

    Args:
        basis: the eigenvectors and eigenvalues of UHU.
        eigenvalue_error: the absolute error of those eigenvalues. It limits the stretch.
    """
    stretched = basis.directions * basis.curvatures.abs().clamp_min(eigenvalue_error).rsqrt()
    moves = stretched.mT * basis.units  # A row for each direction, in the parameters' own units.
    # A product that is not finite counts as zero, as it does in `matrix`, or `eigh` would fail.
    matrix_in_basis = hessian.products(moves).nan_to_num(0, 0, 0) @ moves.mT
    curvatures, rotation = torch.linalg.eigh(matrix_in_basis)
    return Basis(basis.units, stretched @ rotation, curvatures)


def minimise_along(hessian: Hessian, basis: Basis) -> tuple[Tensor, Tensor]:
    """Step 4. Returns the move, (n,), and the decrease that it predicts, as a scalar tensor."""
    point = hessian.point
    epsilon = hessian.objective.epsilon
    units, directions, curvatures = basis
    # The thresholds below are for unit vectors. A slope grows with its direction's length, and a
    # curvature with the square of it.
    lengths = directions.norm(dim=0)
    slopes = (point.subgradient * units) @ directions

    # Along a direction that does not change the loss, slope and curvature are both rounding error.
    # Their ratio could be anything, so such a slope is first shrunk towards zero by its error.
    # That error is estimated as for a sum of squares. There g = Jᵀr, and U scales J's columns to
    # about unit norm, so an entry of Ug is a sum of terms of up to ‖r‖, or about √loss.
    slope_error = FLAT_SLOPE_ROUNDINGS * epsilon * math.sqrt(abs(point.loss)) * lengths
    expected_error = hessian.accuracy**2
    # The curvatures are those of UHU, whose diagonal is 1, so this threshold is relative already.
    is_flat = curvatures.abs() < expected_error * lengths.square()
    slopes_beyond_error = slopes - slopes.clamp(-slope_error, slope_error)
    slopes = torch.where(is_flat, slopes_beyond_error, slopes)

    # A direction is known only to ε, so a curvature below about ε² along it cannot be measured.
    least_curvatures = (CURVATURE_FLOOR_ROUNDINGS * epsilon * lengths).square()
    distances = slopes / torch.maximum(curvatures.abs(), least_curvatures)
    move = -units * (directions @ distances)
    return move, slopes @ distances / 2
