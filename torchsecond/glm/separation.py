"""Detects separation: a direction along which the likelihood rises for ever."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsecond.glm.model import Model

# A fitted mean this near the end of its range no longer holds the coefficients in place.
_SATURATED = 1e-8
_NULL_EIGENVALUE = 1e-12
_MOST_COLUMNS = 4000


class Separation(NamedTuple):
    rows: int
    """How many are predicted perfectly."""
    complete: bool
    columns: list[int]
    """Of X: those whose coefficients the other rows leave undetermined, if that is known."""


def find_separation(model: Model, eta: Tensor, penalised: bool) -> Separation | None:
    """Whether the rows that are not predicted perfectly leave some direction free."""
    y, design = model.data.y, model.basis.original
    if penalised and not (
        design.intercept and ((y == y[0]).all() or y.mean() <= 0)
    ):  # Only the intercept could run away.
        return None
    family, link = model.likelihood
    mu = link.inverse(eta)
    if model.likelihood.kin == "gaussian" and link.link(y.new_zeros(())).isinf():
        # Its responses may lie at or beyond a mean of zero, which this link only tends to.
        saturated = mu.abs() < _SATURATED * (float(y.abs().max()) or 1)
    else:
        saturated = (mu - y).abs_() < _SATURATED
        saturated = saturated & (family.variance(y) == 0) & link.link(y).isinf() if saturated.any() else saturated
    count = int(saturated.sum())
    if count == len(y) and _points_away(model, eta):
        return Separation(count, True, [])
    if count == 0 or penalised or design.size > _MOST_COLUMNS:
        return None
    matrix = design.gram((~saturated).to(eta.dtype))
    # Measured on the remaining rows alone, so that one extreme row cannot make a column look empty.
    norms = matrix.diagonal().clamp_min(torch.finfo(eta.dtype).tiny).sqrt()
    values, vectors = torch.linalg.eigh(matrix / norms / norms[:, None])
    free = vectors[: design.columns, values < _NULL_EIGENVALUE]
    if not free.shape[1]:
        return None
    return Separation(count, False, [model.basis.kept[index] for index in (free.norm(dim=1) > 1e-3).nonzero()[:, 0]])


def _points_away(model: Model, eta: Tensor) -> bool:
    """Whether the coefficients, and not just the offset, are what predicts the rows."""
    return bool(((eta - model.data.offset) * eta > 0).any())
