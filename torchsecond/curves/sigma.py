"""Reads `sigma` as the errors' standard deviations, or as their covariance."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.curves.arrays import as_tensor, converted

_AMBIGUOUS = (
    "sigma is ambiguous: with {0} curves of {0} points, it could be the errors' covariance or each "
    "point's standard deviation. For a covariance, pass ydata[:, None], of shape ({0}, 1, {0}). "
    "For standard deviations, pass sigma[None]."
)


class Sigma(NamedTuple):
    """At most one is set."""

    deviations: Tensor | None = None
    covariance: Tensor | None = None


def read_sigma(sigma: object, y_shape: torch.Size, like: Tensor) -> Sigma:
    """A real (M, M) sigma is a covariance, and any other holds standard deviations.

    With M curves of M points it could be either. Its entries then decide, or it is an error.
    """
    if sigma is None:
        return Sigma()
    values = converted(as_tensor(sigma, "sigma", like.dtype), like)
    points = y_shape[-1]
    if values.shape != (points, points) or values.is_complex():
        # Leading dimensions of length 1 are the user's way to say that these are deviations.
        while values.ndim > len(y_shape) and len(values) == 1:
            values = values[0]
        return Sigma(deviations=values)
    if y_shape[-2:] != values.shape:
        return Sigma(covariance=values)

    # There are as many curves as points, so only the numbers can tell.
    if points == 1 or not _is_covariance(values.detach()):
        return Sigma(deviations=values)
    if (values > 0).all():
        raise ValueError(_AMBIGUOUS.format(points))
    return Sigma(covariance=values)


def whitener_of(covariance: Tensor, gaps: Tensor | None) -> Tensor:
    """The inverse Cholesky factor of the covariance of the points that are not in `gaps`.

    Args:
        covariance: (M, M).
        gaps: (fits, M). The result leaves these points as they are, and mixes them with no other.
    """
    identity = torch.ones_like(covariance[0]).diag()
    if gaps is not None:
        if (gaps != gaps[0]).any():
            raise ValueError(
                "With a covariance as sigma, every curve must leave out the same points. "
                "Fit curves with other gaps in a call of their own.",
            )
        covariance = torch.where(gaps[0] | gaps[0, :, None], identity, covariance)
    factor, failed = torch.linalg.cholesky_ex(covariance)
    if failed:
        raise ValueError("A square sigma is the errors' covariance, and must be positive definite.")
    return torch.linalg.solve_triangular(factor, identity, upper=False)


def _is_covariance(matrix: Tensor) -> bool:
    """Symmetric, and positive definite by more than rounding, which a constant matrix is not."""
    epsilon = torch.finfo(matrix.dtype).eps
    deviations = matrix.diagonal().sqrt()
    correlation = matrix / deviations / deviations[:, None]
    is_symmetric = (correlation - correlation.mT).abs().max() <= epsilon**0.5
    factor, failed = torch.linalg.cholesky_ex(correlation)
    least_pivot = factor.diagonal().min().square()
    return bool(is_symmetric & (failed == 0) & (least_pivot > len(matrix) * epsilon))
