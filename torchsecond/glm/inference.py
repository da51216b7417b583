"""The covariance of the estimates, from the information or by the sandwich, and their degrees of freedom."""

import torch
from torch import Tensor

from torchsecond.glm.model import Model
from torchsecond.linalg.symmetric import plus_diagonal, semidefinite_cholesky

COVARIANCES = (None, "hc0", "hc1", "hc2", "hc3")


def effective_parameters(model: Model, theta: Tensor, eta: Tensor, l1: float) -> float:
    """Those that are fitted, less what a ridge takes back: the trace of the hat matrix."""
    design, ridge = model.design, model.ridge
    if l1:
        active = theta[: design.columns].nonzero()[:, 0]
        design, ridge = (
            design.part(active) if model.l2 else design,
            torch.cat([ridge[active], ridge[design.columns :]]),
        )
    if not (model.l2 and len(ridge)):
        return len(ridge)
    factor = semidefinite_cholesky(plus_diagonal(design.gram(model.expected_curvature(eta)), ridge))
    return (
        float("nan")
        if factor is None
        else len(ridge) - float(torch.cholesky_inverse(factor).diagonal() @ ridge)
    )


def sandwich_root(
    model: Model, eta: Tensor, kind: str | None, clusters: Tensor | None, freedom: float
) -> Tensor | None:
    """As `Model.covariance_root`, for White's estimate or its clustered form. The bread is the observed information."""
    design, rows, scores = model.design, len(eta), model.slopes(eta)
    bread = semidefinite_cholesky(
        plus_diagonal(design.gram(model.observed_curvature(eta)), model.ridge)
    )
    if bread is None or not len(bread) or freedom <= 0:
        return None
    if clusters is not None:
        groups = int(clusters.max()) + 1
        sums, start = eta.new_zeros(groups, design.size), 0
        for block in design.blocks():
            span, start = slice(start, start + len(block)), start + len(block)
            sums.index_add_(0, clusters[span], block.mul_(scores[span, None]))
        meat = sums.mT @ sums * (groups / (groups - 1) * (rows - 1) / freedom)
    else:
        power = {"hc2": 1, "hc3": 2}.get(kind or "", 0)
        inflation = (
            (1 - _leverages(model, eta)) ** -power
            if power
            else rows / freedom
            if kind == "hc1"
            else 1
        )
        meat = design.gram(scores.square() * inflation)
    values, vectors = torch.linalg.eigh(meat.nan_to_num(0, 0, 0))
    root = torch.cholesky_solve(vectors * values.clamp_min(0).sqrt(), bread).mT
    return (
        torch.column_stack(model.basis.coefficients(root)) + 0 * meat.sum()
    )  # A leverage of one makes it all NaN.


def _leverages(model: Model, eta: Tensor) -> Tensor:
    curvature = model.expected_curvature(eta)
    factor = semidefinite_cholesky(plus_diagonal(model.design.gram(curvature), model.ridge))
    assert factor is not None
    whitened = (
        torch.linalg.solve_triangular(factor, block.mT, upper=False)
        for block in model.design.blocks()
    )
    return curvature * torch.cat([part.square().sum(0) for part in whitened])


def two_sided_p(statistics: Tensor, freedom: float | None) -> Tensor:
    """By Student's t with these degrees of freedom, or by the normal law."""
    if freedom is None:
        return torch.special.erfc(statistics.abs() / 2**0.5)
    from scipy.special import stdtr

    return torch.from_numpy(2 * stdtr(freedom, -statistics.abs().cpu().numpy())).to(statistics)


def critical_value(level: float, freedom: float | None) -> float:
    from scipy.special import ndtri, stdtrit

    return float(ndtri((1 + level) / 2) if freedom is None else stdtrit(freedom, (1 + level) / 2))
