"""The lasso at many penalties: the largest first, and each started from the last solution.

For least squares the quadratic model is the loss itself, so one working set serves the whole path.
Any other family takes a fit at each penalty.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm.auto import tqdm

from torchsecond.core.result import Status
from torchsecond.glm.model import Model
from torchsecond.glm.solvers.budget import Budget
from torchsecond.glm.solvers.objective import Objective, Point
from torchsecond.glm.solvers.stages import Stages, solve_intercept_alone
from torchsecond.glm.solvers.starts import Start, find_start
from torchsecond.glm.solvers.working_set import QuadraticLasso, WorkingSet, WorkingSetWithRows

# As in glmnet: this many penalties, down to a share of the first. If columns outnumber rows, small
# penalties only interpolate, so the path ends sooner.
_PENALTY_COUNT = 100
_LAST_SHARE_IF_TALL = 1e-4
_LAST_SHARE_IF_WIDE = 1e-2
# Whole rows of the matrix are kept up to this many parameters, which bounds them to 32 MB.
_MAX_SIZE_FOR_ROWS = 2000
# A deviance found by subtraction keeps ten digits down to this share of the terms that cancel.
_MIN_SHARE_FOR_SUBTRACTION = 1e-4
# Linear predictors are formed for this many penalties at a time, which bounds their memory.
_PENALTIES_PER_PRODUCT = 16


class SolvedPath(NamedTuple):
    """In the order in which the penalties were given."""

    parameters: Tensor
    """(penalties, parameters)."""
    deviances: Tensor
    problems: list[str]
    """A message for each penalty at which the fit did not converge."""


def null_point(model: Model) -> Point:
    """Where the path begins: the best intercept alone, if that is a valid model."""
    design = model.design
    start = find_start(model)
    # A start has slopes only if no constant was found inside the family's range.
    if design.intercept and not start.parameters[:-1].any():
        alone = solve_intercept_alone(model)
        start = Start(torch.cat([start.parameters[:-1], alone.parameters]), alone.eta)
    return Objective(model, l1=0.0).point_at(start.parameters, start.eta)


def default_penalties(model: Model, null: Point) -> np.ndarray:
    """Falling geometrically from the least that keeps every coefficient at zero."""
    design = model.design
    # The gradient in X's coefficients. One stays at zero while l1 is at least its entry's size.
    gradient_sizes = (null.gradient[: design.columns] * design.scale).abs()
    if not (gradient_sizes > 0).any():
        raise ValueError("No column of X explains y at all, so there is no path. Does y vary?")
    last_share = _LAST_SHARE_IF_TALL if design.rows > design.columns else _LAST_SHARE_IF_WIDE
    return float(gradient_sizes.max()) * np.geomspace(1, last_share, _PENALTY_COUNT)


def solve_path(model: Model, null: Point, penalties: np.ndarray, progress: bool) -> SolvedPath:
    """Solve at each of the penalties, starting from the `null_point`."""
    order: Iterable[int] = np.argsort(-penalties).tolist()
    if progress:
        order = tqdm(order, desc="glm_path")
    if model.is_least_squares:
        return _solve_least_squares(model, null, penalties, order)

    parameters = null.parameters.new_empty(len(penalties), model.design.size)
    problems = []
    start = Start(null.parameters, null.eta)
    for index in order:
        solution = Stages(Budget(), l1=float(penalties[index])).solve(model, start)
        if solution.stop.status is not Status.CONVERGED:
            problems.append(f"At l1={penalties[index]:g}: {solution.stop.message}")
        parameters[index] = solution.parameters
        start = solution.as_start
    return SolvedPath(parameters, _deviances(model, parameters), problems)


def _solve_least_squares(
    model: Model,
    null: Point,
    penalties: np.ndarray,
    order: Iterable[int],
) -> SolvedPath:
    """Minimise one quadratic at each penalty. `order` has their indices, the largest's first."""
    quadratic = QuadraticLasso(_working_set(model), null.parameters, null.gradient)
    unit_penalty = model.lasso_penalty(1.0)
    parameters = null.parameters.new_empty(len(penalties), model.design.size)
    gradients = torch.empty_like(parameters)
    for index in order:
        parameters[index] = quadratic.solve(float(penalties[index]) * unit_penalty)
        gradients[index] = quadratic.gradient

    # A quadratic changes by the move times its mean gradient, which spares a pass over the design.
    moves = parameters - null.parameters
    changes = (moves * (gradients + null.gradient)).sum(1) / 2
    # The deviance is twice the loss without the ridge's term.
    deviances = 2 * (null.loss + changes) - parameters.square() @ model.ridge
    # The terms cancel if the fit is nearly exact, or if nearly dependent columns have made the
    # moves large. The deviances are then taken from the residuals.
    term_sizes = 2 * null.loss + model.mean_weight * moves.square().sum(1)
    if not (deviances > _MIN_SHARE_FOR_SUBTRACTION * term_sizes).all():
        deviances = _deviances(model, parameters)
    return SolvedPath(parameters, deviances, problems=[])


def _working_set(model: Model) -> WorkingSet:
    design = model.design
    if design.size <= min(design.rows, _MAX_SIZE_FOR_ROWS):
        return WorkingSetWithRows(model, model.data.weights)
    return WorkingSet(model, model.data.weights)


def _deviances(model: Model, parameters: Tensor) -> Tensor:
    """(penalties,), from the linear predictors of `parameters`, (penalties, parameters)."""
    design = model.design
    is_used = parameters.any(0)
    is_used[design.columns :] = True  # The intercept.
    if not is_used.all():
        design = design.take_columns(is_used[: design.columns].nonzero()[:, 0])
    deviances = []
    for some in parameters[:, is_used].split(_PENALTIES_PER_PRODUCT):
        etas = design.times(some.mT).mT + model.data.offset
        deviances.append(model.deviances(etas).sum(1))
    return torch.cat(deviances)
