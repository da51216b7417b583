"""The covariance of least-squares estimates."""

import math
import warnings

import torch
from torch import Tensor

from torchsecond.curvature.gauss_newton import GaussNewtonMatrix
from torchsecond.curvature.systems.qr import QRSystem
from torchsecond.graph.squares import observed_rows


def covariance(matrix: GaussNewtonMatrix, absolute_sigma: bool) -> Tensor:
    """s²(JᵀJ)⁻¹, from the singular values of J with its columns scaled. Fixed parameters get zeros."""
    x, box, ranks, loss = (
        matrix.point.x,
        matrix.objective.penalties.box,
        matrix.objective.ranks,
        matrix.loss,
    )
    if ranks.any(loss.squares is None):
        raise ValueError(
            "covariance needs a loss that is a weighted sum of squares, with no root, logarithm or other term. "
            "For a GLM, use fit_glm; for a robust or Poisson fit of a curve, curve_fit."
        )
    if not matrix.is_whole:
        raise ValueError(
            "covariance is read from the loss's graph, but .grad is changed. Put any penalty in the loss."
        )
    free = torch.ones_like(x, dtype=torch.bool) if box is None else box.lower < box.upper
    stacked = torch.cat([QRSystem(matrix.model).triangle[:-1, :-1], matrix.ridge.sqrt().diag()])[
        :, free
    ]
    norms = stacked.norm(dim=0).clamp_min(torch.finfo(x.dtype).tiny)
    _, values, vectors = torch.linalg.svd(stacked / norms, full_matrices=False)
    totals = [
        torch.stack([observed_rows(loss.graph, term).to(x), term.residual.square().sum()])
        for term in loss.terms
    ]
    rows, squares = ranks.mean(sum(totals, x.new_zeros(2))).tolist()
    freedom = round(rows * ranks.count) - len(norms)
    if values[-1] <= 10 * len(norms) * torch.finfo(x.dtype).eps or (
        freedom <= 0 and not absolute_sigma
    ):
        warnings.warn(
            "The covariance cannot be estimated, as the data do not determine every parameter. "
            "Add data, or fix a parameter with equal bounds.",
            stacklevel=3,
        )
        return x.new_full((len(x), len(x)), math.inf)
    # The loss is ‖r‖²/2 in whitened residuals, and is the mean over the ranks.
    variance = 2 / ranks.count if absolute_sigma else squares / freedom
    root = x.new_zeros(len(norms), len(x))
    root[:, free] = vectors / values[:, None] / norms
    return variance * (root.mT @ root)
