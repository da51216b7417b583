"""Parameters at which the loss is finite, for any family and link.

The intercept at the link of the mean response nearly always serves. An offset, or the lack of an
intercept, can put that outside the range of a link with edges, so other candidates follow.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsecond.glm.design import max_gram_size
from torchsecond.glm.model import Model
from torchsecond.linalg.arrays import shared
from torchsecond.linalg.symmetric import cholesky_solve, semidefinite_cholesky


class Start(NamedTuple):
    parameters: Tensor
    eta: Tensor
    """Their linear predictor, (rows,)."""

    @classmethod
    def at(cls, model: Model, parameters: Tensor) -> "Start":
        return cls(parameters, model.predictor(parameters))


def find_start(model: Model) -> Start:
    """The model that predicts the mean response, or the nearest one inside the family's range."""
    for start in _candidates(model):
        if model.is_inside(start.eta):
            return start
    family, link = model.likelihood
    raise ValueError(
        f"No coefficients were found at which the {link.name} link keeps every mean inside the "
        f"{family.name} family's range. Add an intercept, use another link, or pass start=."
    )


def _candidates(model: Model) -> Iterator[Start]:
    """Starts to try, the cheapest first.

    1. Intercepts that put η at a typical level for the mean offset, and for each extreme one.
    2. Least-squares fits of Zb to those intercepts, for a model that has none; then of η to the
       link of the responses, each moved halfway to their mean and so off the range's ends.
    3. The point that is deepest inside the edges, by a linear program.
    """
    y, weights, offset = model.data
    design = model.design
    level = _typical_predictor(model)

    mean_intercept = level - model.mean_over_rows(offset)
    yield _constant(model, mean_intercept)
    # With these, every row's η lies on one side of the level, and so away from one edge.
    intercepts = [level - float(shift) for shift in offset.aminmax()]
    for intercept in intercepts:
        yield _constant(model, intercept)

    max_size = max_gram_size(design)
    if not 0 < design.size <= max_size:
        return
    factor = semidefinite_cholesky(design.gram(weights))
    if factor is not None:
        shrunk_responses = model.likelihood.link.link((y + y.mean()) / 2)
        shrunk_responses = shrunk_responses.nan_to_num(nan=0, posinf=0, neginf=0)
        constants = [mean_intercept, *intercepts]
        targets = [torch.full_like(y, constant) for constant in constants]
        for target in [*targets, shrunk_responses - offset]:
            yield Start.at(model, cholesky_solve(factor, design.transposed(weights * target)))

    if model.edges is not None and design.rows * design.size <= max_size**2:
        yield Start.at(model, _deepest_inside(model, depth=abs(level) or 1.0))


def _typical_predictor(model: Model) -> float:
    """The link of the mean response, or of a stand-in if that is not inside the link's range."""
    y = model.data.y
    # The last stand-in, 0.5, suits both a probability and a positive mean.
    for mean in (model.mean_over_rows(y), model.mean_over_rows(y.abs()), 0.5):
        level = float(model.likelihood.link.link(y.new_full((), mean)))
        if math.isfinite(level):
            return level
    return 0.0


def _constant(model: Model, intercept: float) -> Start:
    """No slopes, and this intercept if the model has one."""
    design = model.basis.original
    if not design.intercept:
        intercept = 0.0
    parameters = model.basis.parameters(torch.zeros_like(design.scale), intercept)
    return Start(parameters, model.data.offset + intercept)


def _deepest_inside(model: Model, depth: float) -> Tensor:
    """The parameters that maximise t ≤ 1 such that every η is at least t·depth inside each edge.

    Zeros if the linear program fails.
    """
    from scipy.optimize import linprog

    assert model.edges is not None
    design = model.design
    rows = design.dense().cpu().numpy()
    offset = model.data.offset.cpu().numpy()
    constraints = []
    limits = []
    for sign, edge in ((-1, model.edges.low), (1, model.edges.high)):
        if math.isfinite(edge):
            constraints.append(np.column_stack([sign * rows, np.ones(design.rows)]))
            limits.append(sign * (edge - offset) / depth)

    # The variables are the parameters in units of the depth, then t.
    costs = np.append(np.zeros(design.size), -1)
    bounds = [(None, None)] * design.size + [(None, 1)]
    found = linprog(costs, np.vstack(constraints), np.concatenate(limits), bounds=bounds)
    parameters = depth * found.x[:-1] if found.success else np.zeros(design.size)
    return shared(parameters).to(design.device)
