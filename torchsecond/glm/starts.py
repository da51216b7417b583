"""A point at which the loss is finite, for any family and link."""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from torchsecond.glm.model import Model
from torchsecond.linalg.arrays import shared
from torchsecond.linalg.symmetric import cholesky_solve, semidefinite_cholesky


def find_start(model: Model) -> Tensor:
    """The model that predicts the mean response, or the nearest thing that lies inside the family's range."""
    for theta in _candidates(model):
        eta = model.predictor(theta)
        is_inside = model.edges is None or all(
            bool((gaps > 0).all()) for gaps in model.edges.distances(eta)
        )
        if is_inside and math.isfinite(
            model.likelihood.loss(eta, model.data.y).sum() + model.likelihood.information(eta).sum()
        ):
            return theta
    raise ValueError(
        f"No coefficients were found at which the {model.likelihood.link.name} link keeps every mean inside the "
        f"{model.likelihood.family.name} family's range. Add an intercept, use another link, or pass start=."
    )


def _candidates(model: Model) -> Iterator[Tensor]:
    (y, weights, offset), design, link = model.data, model.design, model.likelihood.link.link
    total = weights.sum()
    # The mean may sit at an end of the link's range, or beyond it.
    levels = (
        link(weights @ values(y) / total)
        for values in (torch.positive, torch.abs, lambda y: 0 * y + 0.5)
    )
    level = next((level for level in levels if level.isfinite()), y.new_zeros(()))
    zeros, typical = torch.zeros_like(model.basis.original.scale), weights @ offset / total
    yield model.basis.parameters(zeros, level - typical)
    shifts = typical, offset.min(), offset.max()
    yield from (model.basis.parameters(zeros, level - shift) for shift in shifts[1:])
    if (factor := semidefinite_cholesky(design.gram(weights))) is not None:
        for target in (
            *(level - shift for shift in shifts),
            link((y + y.mean()) / 2).nan_to_num(0, 0, 0) - offset,
        ):
            yield cholesky_solve(factor, design.transposed(weights * target))
    if model.edges is not None and design.size:
        yield _deepest_inside(model, abs(float(level)) or 1.0)


def _deepest_inside(model: Model, depth: float) -> Tensor:
    """By a linear program: keep every row as far inside the edges as can be, up to this depth."""
    from scipy.optimize import linprog

    assert model.edges is not None
    rows, offset = (
        torch.cat([*model.design.blocks()]).cpu().numpy(),
        model.data.offset.cpu().numpy(),
    )
    sides = [(sign, edge) for sign, edge in zip((-1, 1), model.edges) if math.isfinite(edge)]
    matrix = np.vstack([np.column_stack([sign * rows, np.ones(len(rows))]) for sign, _ in sides])
    limits = np.concatenate([sign * (edge - offset) / depth for sign, edge in sides])
    found = linprog(
        -np.eye(matrix.shape[1])[-1],
        matrix,
        limits,
        bounds=[(None, None)] * rows.shape[1] + [(None, 1)],
    )
    return shared(depth * found.x[:-1] if found.success else np.zeros(rows.shape[1])).to(
        model.data.y.device
    )
