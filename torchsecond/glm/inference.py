"""The covariance of the estimates, and their degrees of freedom.

With A = ZᵀWZ + ridge, the model's own covariance is φ·A⁻¹. White's is the sandwich A⁻¹MA⁻¹, whose
*bread* is A⁻¹, and whose *meat* M sums the outer products of the rows' scores, or of their sums
over each cluster. A row's *score* is the gradient of its loss, and φ is the dispersion. The kinds
hc1 to hc3 enlarge the plain M of hc0, because fitted residuals are smaller than the true errors.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.design import Design
from torchsecond.glm.model import Model
from torchsecond.linalg.symmetric import semidefinite_cholesky

COVARIANCES = (None, "hc0", "hc1", "hc2", "hc3")
# hc2 and hc3 divide a squared score by this power of 1 − leverage.
_LEVERAGE_POWERS = {"hc2": 1, "hc3": 2}
# A leverage this near to one is one: the rest is the rounding of a well-conditioned solve.
_LEVERAGE_TOLERANCE = 1e-9
# An estimate depends on a row if a typical residual there moves it by this share of its error.
_MIN_DEPENDENCE = 1e-5
# The sums over clusters are formed this many entries at a time, which take 128 MiB.
_MAX_CLUSTER_ENTRIES = 2**24


class Covariance(NamedTuple):
    """Of the kept columns' coefficients and then the intercept: n numbers in all."""

    root: Tensor
    """C such that CᵀC is the covariance, (parameters, n)."""
    unknown: Tensor | None = None
    """How each row of leverage one moves the estimates, (such rows, n).

    Such a row is fitted exactly, so its residual says nothing of its variance. hc2 and hc3 then
    have no estimate for whatever depends on it.
    """

    def errors(self, combinations: Tensor | None = None) -> Tensor:
        """The standard errors of the n estimates, or of k linear combinations of them, (k, n)."""

        def norms(matrix: Tensor) -> Tensor:
            return _column_norms(matrix if combinations is None else matrix @ combinations.mT)

        errors = norms(self.root)
        if self.unknown is None:
            return errors
        return torch.where(norms(self.unknown) > _MIN_DEPENDENCE * errors, math.nan, errors)


def _column_norms(matrix: Tensor) -> Tensor:
    """Under separation the entries are so large that their squares may overflow."""
    peak = matrix.abs().amax(0).clamp_min(torch.finfo(matrix.dtype).tiny)
    return peak * torch.linalg.vector_norm(matrix / peak, dim=0)


def effective_parameters(model: Model, parameters: Tensor, eta: Tensor, is_lasso: bool) -> float:
    """Those that are fitted, less what a ridge takes back: the trace of the hat matrix."""
    design = model.design
    if not model.l2:
        zeros = int((parameters[: design.columns] == 0).sum()) if is_lasso else 0
        return design.size - zeros
    ridge = model.ridge
    if is_lasso:
        active = parameters[: design.columns].nonzero()[:, 0]
        ridge = torch.cat([ridge[active], ridge[design.columns :]])
        design = design.take_columns(active)
    if not design.size:
        return 0
    matrix = design.gram(model.expected_curvature(eta))
    matrix.diagonal().add_(ridge)
    factor = semidefinite_cholesky(matrix)
    if factor is None:
        return math.nan
    return design.size - float(torch.cholesky_inverse(factor).diagonal() @ ridge)


def model_covariance(model: Model, eta: Tensor, dispersion: float) -> Covariance | None:
    """φ·A⁻¹, with the expected information. None if there is no such matrix."""
    factor = semidefinite_cholesky(model.information(model.expected_curvature(eta)))
    if factor is None or not len(factor):
        return None
    identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    return Covariance(_in_coefficients(model, root) * math.sqrt(dispersion))


def sandwich_covariance(
    model: Model,
    eta: Tensor,
    kind: str | None,
    clusters: Tensor | None,
    freedom: float,
) -> Covariance | None:
    """White's estimate, with the observed information as A. None if there is no such matrix.

    Args:
        kind: "hc0" to "hc3", or None with `clusters`.
        clusters: each row's group, counted from zero, (rows,).
        freedom: the residual degrees of freedom.
    """
    design = model.design
    factor = semidefinite_cholesky(model.information(model.observed_curvature(eta)))
    if factor is None or not len(factor) or freedom <= 0:
        return None
    scores = model.row_terms(eta).slopes  # A row's score is this number times its row of Z.
    unknown = None
    if clusters is not None:
        group_count = int(clusters.max()) + 1
        meat = scores.new_zeros(design.size, design.size)
        for sums in _cluster_sums(design, scores, clusters, group_count):
            meat.addmm_(sums.mT, sums)
        # statsmodels' small-sample factor.
        meat *= group_count / (group_count - 1) * (design.rows - 1) / freedom
    elif kind in _LEVERAGE_POWERS:
        curvature = model.expected_curvature(eta)
        slack = 1 - _leverages(model, curvature)
        is_exact = slack < _LEVERAGE_TOLERANCE
        enlarged_squares = scores.square() / slack ** _LEVERAGE_POWERS[kind]
        meat = design.gram(torch.where(is_exact, 0, enlarged_squares))
        if is_exact.any():
            rows = is_exact.nonzero()[:, 0]
            # A score's variance is in proportion to its row's curvature.
            typical_scores = (curvature[rows] * scores.square().sum() / curvature.sum()).sqrt()
            pulls = design.take_rows(rows).dense().mT * typical_scores
            unknown = _in_coefficients(model, torch.cholesky_solve(pulls, factor).mT)
    else:
        meat = design.gram(scores.square())
        if kind == "hc1":
            meat *= design.rows / freedom

    if not meat.isfinite().all():
        return None
    # The meat may be singular, so its root comes from its eigenvalues.
    values, vectors = torch.linalg.eigh(meat)
    root = torch.cholesky_solve(vectors * values.clamp_min(0).sqrt(), factor).mT
    return Covariance(_in_coefficients(model, root), unknown)


def _in_coefficients(model: Model, changes: Tensor) -> Tensor:
    """Rows of changes in the parameters, as changes in the coefficients and the intercept."""
    return torch.column_stack(model.basis.coefficients(changes))


def _cluster_sums(
    design: Design,
    scores: Tensor,
    clusters: Tensor,
    group_count: int,
) -> Iterator[Tensor]:
    """Each cluster's Zᵀ·scores as a row, a bounded number of clusters at a time."""
    batch_size = max(_MAX_CLUSTER_ENTRIES // design.size, 1)
    for first in range(0, group_count, batch_size):
        rows = ((clusters >= first) & (clusters < first + batch_size)).nonzero()[:, 0]
        part = design if len(rows) == design.rows else design.take_rows(rows)
        sums = scores.new_zeros(min(batch_size, group_count - first), design.size)
        for block, some in zip(part.blocks(), rows.split(part.block_height)):
            sums.index_add_(0, clusters[some] - first, block.mul_(scores[some, None]))
        yield sums


def _leverages(model: Model, curvature: Tensor) -> Tensor:
    """The diagonal of the hat matrix, (rows,)."""
    factor = semidefinite_cholesky(model.information(curvature))
    if factor is None:
        return torch.full_like(curvature, math.nan)
    squares = []
    for block in model.design.blocks():
        whitened = torch.linalg.solve_triangular(factor, block.mT, upper=False)
        squares.append(whitened.square().sum(0))
    return curvature * torch.cat(squares)


def two_sided_p(statistics: Tensor, freedom: float | None) -> Tensor:
    """By Student's t with these degrees of freedom, or by the normal law."""
    if freedom is None:
        return torch.special.erfc(statistics.abs() / 2**0.5)
    from scipy.special import stdtr

    return torch.from_numpy(2 * stdtr(freedom, -statistics.abs().cpu().numpy())).to(statistics)


def critical_value(level: float, freedom: float | None) -> float:
    """How many standard errors a two-sided interval of this level reaches, by the same laws."""
    from scipy.special import ndtri, stdtrit

    quantile = (1 + level) / 2
    return float(ndtri(quantile) if freedom is None else stdtrit(freedom, quantile))
