"""Detects separation: a direction along which the likelihood rises for ever.

A row is *saturated* when its mean has all but reached a value that the link only tends to. Such a
row no longer holds the coefficients in place. The data are separated if the other rows leave some
direction free.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.model import Model

# A mean this near the end of its range is saturated.
_SATURATED_DISTANCE = 1e-8
# A direction is free if its eigenvalue in the other rows' scaled Gram matrix is below this.
_NULL_EIGENVALUE = 1e-12
# A column takes part in the free directions if its share of them is above this.
_MIN_SHARE = 1e-3
# Past this width, the eigenvalues would cost far more than the fit.
_MAX_COLUMNS = 4000


class Separation(NamedTuple):
    rows: int
    """How many are predicted perfectly."""
    complete: bool
    """Whether all rows are."""
    columns: list[int]
    """Of X: those whose coefficients the other rows leave undetermined, if that is known."""


def find_separation(model: Model, eta: Tensor, is_penalised: bool) -> Separation | None:
    """The separation that the linear predictor, (rows,), has run into; or None."""
    if is_penalised and not _may_be_diverging_intercept(model, eta):
        return None
    is_saturated = _saturated_rows(model, eta)
    count = int(is_saturated.sum())
    if count == 0:
        return None
    # The offset alone may saturate every row. It is separation only if the parameters' part of η
    # pushes some row further the same way.
    if count == len(eta) and ((eta - model.data.offset) * eta > 0).any():
        return Separation(count, complete=True, columns=[])

    design = model.basis.original
    if is_penalised or design.size > _MAX_COLUMNS:
        return None
    matrix = design.gram((~is_saturated).to(eta.dtype))
    # Scaled on the remaining rows alone, so that one extreme row cannot make a column look empty.
    norms = matrix.diagonal().clamp_min(torch.finfo(eta.dtype).tiny).sqrt()
    values, vectors = torch.linalg.eigh(matrix / norms / norms[:, None])
    free_directions = vectors[: design.columns, values < _NULL_EIGENVALUE]
    if not free_directions.shape[1]:
        return None
    involved = (free_directions.norm(dim=1) > _MIN_SHARE).nonzero()[:, 0].tolist()
    columns = [model.basis.kept[index] for index in involved]
    return Separation(count, complete=False, columns=columns)


def _may_be_diverging_intercept(model: Model, eta: Tensor) -> bool:
    """Under a penalty only the intercept can diverge, and that gives every η the same sign."""
    if not model.basis.original.intercept:
        return False
    lowest, highest = eta.aminmax()
    return bool((lowest > 0) | (highest < 0))


def _saturated_rows(model: Model, eta: Tensor) -> Tensor:
    """Whether each row is saturated, (rows,)."""
    y = model.data.y
    family, link = model.likelihood
    mu = link.inverse(eta)
    if model.likelihood.loss_name == "gaussian" and link.link(y.new_zeros(())).isinf():
        # Its responses may lie at or beyond a mean of zero, which this link only tends to.
        return mu.abs() < _SATURATED_DISTANCE * (float(y.abs().max()) or 1)
    is_exact = (mu - y).abs_() < _SATURATED_DISTANCE
    if not is_exact.any():
        return is_exact
    # The response must be an end of the family's range, which the link reaches only at infinity.
    return is_exact & (family.variance(y) == 0) & link.link(y).isinf()
