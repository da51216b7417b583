"""The covariance of least-squares estimates, s²(JᵀJ)⁻¹.

The loss is ‖r‖²/2, with any weights inside the residuals r, and J is their Jacobian. The variance
of a residual is estimated as s² = ‖r‖²/(observations − parameters). A penalty's curvature is added
to JᵀJ. The inverse comes from J's QR factor and an SVD, so J's condition number is never squared.
"""

import math
import warnings

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.qr import QRSystem
from torchsecond.graph.squares import observed_rows
from torchsecond.linalg.rounding import COVARIANCE_RANK_ROUNDINGS


def covariance(matrix: GaussNewtonMatrix, absolute_sigma: bool) -> Tensor:
    """The covariance of the flat parameters, as (n, n).

    A parameter that equal bounds fix gets zeros. If the data do not determine the others, this
    warns and returns infinities.

    Args:
        matrix: at the estimates, with J stored.
        absolute_sigma: take the loss as χ², whose weights give the true variances, and do not
            estimate s².
    """
    _check_loss(matrix)
    x = matrix.point.x
    box = matrix.objective.penalties.box
    free = torch.ones_like(x, dtype=torch.bool) if box is None else box.lower < box.upper

    # rootᵀroot is JᵀJ plus the penalties' curvature, on the free parameters. The triangle is the
    # QR factor of [J r], so without its last row and column it is J's own.
    model = matrix.model.as_stored()
    root = torch.cat([QRSystem(model).triangle[:-1, :-1], matrix.ridge.sqrt().diag()])
    root = root[:, free]
    limits = torch.finfo(x.dtype)
    # With columns of unit norm, the test of the rank does not depend on the parameters' units.
    norms = root.norm(dim=0).clamp_min(limits.tiny)
    _, singular_values, right_vectors = torch.linalg.svd(root / norms, full_matrices=False)

    free_count = len(norms)
    observations, sum_of_squares = _observations_and_squares(matrix)
    degrees_of_freedom = observations - free_count
    is_singular = singular_values[-1] <= COVARIANCE_RANK_ROUNDINGS * free_count * limits.eps
    if is_singular or (degrees_of_freedom <= 0 and not absolute_sigma):
        warnings.warn(
            "The covariance cannot be estimated, as the data do not determine every parameter. "
            "Add data, or fix a parameter with equal bounds.",
            stacklevel=3,
        )
        return x.new_full((len(x), len(x)), math.inf)

    # JᵀJ and ‖r‖² are both means over the ranks, so their count cancels unless s² is known.
    if absolute_sigma:
        # χ² = ‖r‖²/2, so each residual has the variance 2.
        variance = 2 / matrix.objective.ranks.count
    else:
        variance = sum_of_squares / degrees_of_freedom
    inverse_root = x.new_zeros(free_count, len(x))
    inverse_root[:, free] = right_vectors / singular_values[:, None] / norms
    return variance * (inverse_root.mT @ inverse_root)


def _check_loss(matrix: GaussNewtonMatrix) -> None:
    """Raise ValueError unless the closure's gradient is that of a weighted sum of squares."""
    if matrix.objective.ranks.any(matrix.loss.squares is None):
        raise ValueError(
            "covariance needs a loss that is a weighted sum of squares, with no root, logarithm or "
            "other term. For a GLM, use fit_glm; for a robust or Poisson fit of a curve, curve_fit."
        )
    if not matrix.explains_gradient:
        raise ValueError(
            "covariance is read from the loss's graph, but .grad is changed. "
            "Put any penalty in the loss."
        )


def _observations_and_squares(matrix: GaussNewtonMatrix) -> tuple[int, float]:
    """The number of residuals on all ranks that are not masked, and the ranks' mean of ‖r‖²."""
    x = matrix.point.x
    loss = matrix.loss
    ranks = matrix.objective.ranks
    by_term = [
        torch.stack([observed_rows(loss.graph, term).to(x), term.residual.square().sum()])
        for term in loss.terms
    ]
    mean_rows, sum_of_squares = ranks.mean(sum(by_term, x.new_zeros(2))).tolist()
    return round(mean_rows * ranks.count), sum_of_squares
